"""Orders, neighbours, regressions and sums of a kernel, against brute force."""

from functools import partial

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from pde_m3c.linalg.direct.products import compact, sparse_product
from pde_m3c.linalg.local import radial, regressions
from pde_m3c.linalg.local.neighbours import (
    Surroundings,
    coarse_to_fine,
    earlier_neighbours,
    jittered,
)
from pde_m3c.linalg.local.regressions import InverseFactors, pair_dots
from pde_m3c.model.kernel import matern

generator = np.random.default_rng(0)
SPOTS = generator.random((300, 3))
PLACES = {
    "line": SPOTS[:, :1],
    "cube": SPOTS,
    "lattice": np.indices((15, 20)).reshape(2, -1).T * 1.0,
    "repeats": np.repeat(SPOTS[:30, :2], 10, axis=0),
    "cluster": np.r_[SPOTS[:20, :2], 0.5 + 1e-4 * SPOTS[20:, :2]],
    "one place": np.zeros((300, 2)),
    "three": SPOTS[:3],
}


@pytest.fixture(params=["compiled", "plain"])
def _either_way(request, monkeypatch):
    if request.param == "plain":
        for module in (radial, regressions):
            monkeypatch.setattr(module, "kernels", lambda: None)


@pytest.mark.parametrize("name", PLACES)
def test_the_neighbours_are_the_nearest_earlier_points(name):
    points = jittered(PLACES[name])
    order = coarse_to_fine(points)
    assert sorted(order) == list(range(len(points)))
    distances = cdist(points[order], points[order])
    for number, row in enumerate(earlier_neighbours(points[order], 7)):
        nearest = sorted(np.argsort(distances[number, :number])[:7])
        assert row.tolist() == [-1] * (7 - len(nearest)) + [*nearest, number]


def test_a_cluster_and_repeats_come_after_the_points_that_stand_alone():
    assert np.sum(coarse_to_fine(jittered(PLACES["cluster"]))[:30] < 20) == 20
    assert len(set(coarse_to_fine(jittered(PLACES["repeats"]))[:30] // 10)) == 30


def test_surroundings_reach_past_a_cluster():
    points = np.r_[PLACES["cluster"], [[0.5, 0.5]]]
    (row,) = Surroundings(points, 300).of(np.array([300]))
    row = row[row >= 0]
    assert len(set(row)) == len(row) and np.sum(row < 20) >= 5
    assert np.argmin(cdist(points[300:], points[:300])) in row


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("name", PLACES)
def test_each_row_of_the_factor_is_a_regression(name):
    points = PLACES[name][:60]
    covariance = matern(1.5, cdist(points, points) / 0.3) + 1e-3 * np.eye(len(points))
    for neighbours in (5, 70):
        factors = InverseFactors(points, neighbours)
        ordered = covariance[np.ix_(factors.order, factors.order)]
        factor = factors(ordered[factors.left, factors.right])
        lower = factor.lower.toarray()
        # The error of a regression is uncorrelated with what it was regressed on.
        np.testing.assert_allclose((lower @ ordered)[np.tril(lower, -1) != 0], 0, atol=1e-9)
        np.testing.assert_allclose(np.diag(lower @ ordered @ lower.T), 1, rtol=1e-8)
        root = factor.whiten(units := np.eye(len(points)))
        np.testing.assert_allclose(factor.whiten_transpose(units), root.T, atol=1e-12)
        np.testing.assert_allclose(factor.matrix.toarray(), root)
        np.testing.assert_allclose(factor.energies(root.T), 1, rtol=1e-6)
    np.testing.assert_allclose(root @ covariance @ root.T, units, atol=1e-8)
    assert factor.logdet == pytest.approx(np.linalg.slogdet(covariance)[1])


@pytest.mark.usefixtures("_either_way")
def test_repeats_without_noise_still_have_a_factor():
    points = PLACES["repeats"]
    factors = InverseFactors(points, 8)
    gaps = points[factors.order][factors.left] - points[factors.order][factors.right]
    factor = factors(matern(0.5, np.linalg.norm(gaps, axis=1)))
    assert np.isfinite(factor.logdet) and np.isfinite(factor.lower.data).all()


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize(("nu", "length"), [(0.5, 1e-3), (0.2, 0.3), (1.5, 1e4), (7.3, 0.1)])
def test_pairs_have_the_entries_of_the_dense_product(nu, length):
    rows = sparse.random_array((40, 300), density=0.01, rng=1, format="csr")
    left, right = np.array(np.tril_indices(40), dtype=np.int32)
    expected = rows @ matern(nu, cdist(SPOTS, SPOTS) / length) @ rows.T
    found = radial.pair_sums(partial(matern, nu), SPOTS / length, rows, left, right)
    np.testing.assert_allclose(found, expected[left, right], atol=1e-10)
    block = generator.random((40, 19))
    np.testing.assert_allclose(pair_dots(block, left, right), (block @ block.T)[left, right])


@pytest.mark.parametrize("columns", [1, 3, 8, 16, 21])
@pytest.mark.parametrize("density", [0.03, 0.5])
def test_a_sparse_product_and_its_transpose(columns, density):
    matrix = compact(sparse.random_array((400, 500), density=density, rng=0, format="csr"))
    for one in (matrix, matrix.T):
        block = generator.random((one.shape[1], columns))
        np.testing.assert_allclose(sparse_product(one, block), one.toarray() @ block)
