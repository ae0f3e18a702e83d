"""PCG, Lanczos and the preconditioners against dense algebra."""

import numpy as np
import pytest
from scipy import linalg, sparse

from pde_m3c import SolveError
from pde_m3c.linalg.lanczos import lanczos
from pde_m3c.linalg.pcg import Solve, block_pcg, pcg_steps
from pde_m3c.linalg.petsc_shell import ksp_solve
from pde_m3c.linalg.probes import Stream, rademacher
from pde_m3c.linalg.sketch import Nystrom
from pde_m3c.linalg.sparse_factor import factor
from pde_m3c.linalg.whitening import Scaled

SIZE = 80
BLOCK = rademacher(SIZE, 0, Stream.PROBES, range(5))
NOISE = np.geomspace(0.5, 2, SIZE)


def signal(seed=0):
    vectors = np.linalg.qr(np.random.default_rng(seed).standard_normal((SIZE, SIZE)))[0]
    return vectors * (1e4 * 0.7 ** np.arange(SIZE)) @ vectors.T


PSI = signal() + np.diag(NOISE)


class Counted:
    def __init__(self, matrix):
        self.matrix, self.columns = matrix, 0

    def __call__(self, block):
        self.columns += block.shape[1]
        return self.matrix @ block


@pytest.fixture(params=[block_pcg, ksp_solve])
def solve(request):
    if request.param is ksp_solve:
        pytest.importorskip("pde_m3c.fem", exc_type=ImportError)
    return request.param


def test_solves_agree_with_lapack_and_a_zero_column_stays_zero(solve):
    rhs = np.c_[BLOCK, np.zeros(SIZE)]
    np.testing.assert_allclose(
        solve(Counted(PSI), np.copy, rhs, rtol=1e-12), np.linalg.solve(PSI, rhs), atol=1e-9
    )


def test_a_warm_start_saves_products(solve):
    cold, warm = Counted(PSI), Counted(PSI)
    guess = solve(cold, np.copy, BLOCK, rtol=1e-8)
    solve(warm, np.copy, BLOCK, guess=guess * (1 + 1e-7), rtol=1e-6)
    assert warm.columns < cold.columns / 4


@pytest.mark.parametrize(
    "matrix", [PSI, PSI - 20 * np.eye(SIZE), PSI * np.nan], ids=["cap", "indefinite", "nan"]
)
def test_a_failed_solve_raises(solve, matrix):
    with pytest.raises(SolveError):
        solve(Counted(matrix), np.copy, BLOCK, rtol=1e-10, max_steps=3 if matrix is PSI else 500)


def test_lanczos_gives_the_inverse_root_and_the_logarithm():
    found = lanczos(Counted(PSI), BLOCK, rtol=1e-9)
    np.testing.assert_allclose(
        found.inverse_root, np.linalg.solve(linalg.sqrtm(PSI), BLOCK), atol=1e-7
    )
    np.testing.assert_allclose(found.logarithm, np.diag(BLOCK.T @ linalg.logm(PSI) @ BLOCK))


def test_slq_converges_to_the_log_determinant():
    probes = rademacher(SIZE, 1, Stream.PROBES, range(1600))
    errors = lanczos(Counted(PSI), probes, rtol=1e-3).logarithm - np.linalg.slogdet(PSI)[1]
    spread = [np.sqrt(np.mean(errors.reshape(-1, count).mean(axis=1) ** 2)) for count in (1, 25)]
    assert spread[0] / spread[1] == pytest.approx(5, rel=0.25)
    assert abs(errors.mean()) < 3 * spread[0] / 40


@pytest.mark.parametrize(("matrix", "steps"), [(PSI, 3), (PSI - 20 * np.eye(SIZE), 500)])
def test_lanczos_refuses_its_cap_and_an_indefinite_matrix(matrix, steps):
    with pytest.raises(SolveError):
        lanczos(Counted(matrix), BLOCK, rtol=1e-8, max_steps=steps)


@pytest.mark.parametrize("kind", ["dense", "sparse", "nystrom"])
def test_a_factor_whitens_and_has_its_transpose_and_determinant(kind):
    matrix = PSI
    if kind == "sparse":
        root = sparse.random_array((SIZE, SIZE), density=0.05, rng=0)
        whitener = factor(root @ root.T + sparse.eye_array(SIZE))
        matrix = (root @ root.T).toarray() + np.eye(SIZE)
    else:
        whitener = (
            factor(PSI)
            if kind == "dense"
            else Nystrom(Counted(signal()), Scaled(np.sqrt(NOISE)), 0).at_rank(SIZE)
        )
    g = whitener.whiten(np.eye(SIZE))
    np.testing.assert_allclose(g @ matrix @ g.T, np.eye(SIZE), atol=1e-7)
    np.testing.assert_allclose(whitener.whiten_transpose(np.eye(SIZE)), g.T, atol=1e-12)
    assert whitener.logdet == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_a_growing_sketch_reuses_its_products_and_cuts_the_condition_number():
    product = Counted(signal())
    sketch = Nystrom(product, Scaled(np.sqrt(NOISE)), 0)
    sketch.at_rank(20)
    g = sketch.at_rank(35).whiten(np.eye(SIZE))
    assert product.columns == 35
    assert np.linalg.cond(g @ PSI @ g.T) < 3 < 1e3 < np.linalg.cond(PSI)


def test_a_solve_that_rides_along_with_other_products_is_the_same_and_takes_fewer_calls():
    calls = []

    def product(block):
        calls.append(block.shape[1])
        return PSI @ block

    solve = Solve(pcg_steps(lambda r: r / NOISE[:, None], BLOCK[:, :1], rtol=1e-10), product)
    for _ in range(3):
        np.testing.assert_allclose(solve.along(BLOCK), PSI @ BLOCK)
    np.testing.assert_allclose(solve.finish(), np.linalg.solve(PSI, BLOCK[:, :1]), atol=1e-7)
    assert calls[:4] == [6, 6, 6, 1]
