"""The compiled sparse factor, and what stands in for it, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from launching import run_code
from scipy import sparse
from scipy.spatial.distance import cdist

from pde_m3c import SolveError
from pde_m3c.linalg import sparse_factor
from pde_m3c.linalg.direct import compiling
from pde_m3c.linalg.direct.elimination import Elimination, minimum_degree
from pde_m3c.linalg.direct.factors import Panels, ZeroPivot
from pde_m3c.linalg.direct.products import sparse_product

GRAPHS = st.tuples(st.integers(1, 500), st.integers(1, 3), st.sampled_from([0.5, 2, 30, 400]))


def laplacian(size, dimension, neighbours):
    """Of a random graph, from one that falls into pieces to one that is full."""
    points = np.random.default_rng(size).uniform(0, 1, (size, dimension))
    near = cdist(points, points) < (neighbours / size) ** (1 / dimension)
    return sparse.csr_array(np.diag(near.sum(axis=1) + 0.1) - near)


def plan_of(matrix):
    return Elimination(compiling.kernels(), matrix.indptr, matrix.indices, minimum_degree)


@given(GRAPHS, st.sampled_from([1, 3, 8, 11, 16, 29, 70]))
def test_solves_with_an_unsymmetric_indefinite_matrix_and_its_transpose(graph, columns):
    matrix, generator = laplacian(*graph), np.random.default_rng(0)
    matrix.data *= np.where(matrix.data < 0, generator.uniform(-1, 1, matrix.nnz), 1)
    matrix.data *= np.repeat(generator.choice([-1, 1], graph[0]), np.diff(matrix.indptr))
    panels, x = Panels(plan_of(matrix), 2), generator.standard_normal((graph[0], columns))
    panels.factor([matrix.T.tocsr().data, matrix.data])
    np.testing.assert_allclose(panels.sweep(matrix @ x), x, atol=1e-9)
    np.testing.assert_allclose(panels.sweep(matrix.T @ x, transpose=True), x, atol=1e-9)


@given(GRAPHS, st.booleans())
def test_the_inverse_of_a_series_has_the_diagonals_of_dense_powers(graph, single):
    matrix, weights = laplacian(*graph), np.random.default_rng(0).uniform(1, 2, graph[0])
    panels = Panels(plan := plan_of(matrix), order=3, single=single)
    panels.factor([matrix.data], 3 * weights, -weights)
    power = inverse = np.linalg.inv(matrix.toarray() + 3 * np.diag(weights))
    for diagonal in panels.invert()[:, plan.diagonal]:
        np.testing.assert_allclose(diagonal, np.diag(power), rtol=1e-3 if single else 1e-10)
        power = inverse * weights @ power


@pytest.mark.parametrize("columns", [1, 4, 7, 8, 9, 16, 21, 64])
def test_the_product_with_a_block_is_scipys(columns):
    matrix = sparse.random_array((70, 50), density=0.1, rng=0, format="csr")
    block = np.random.default_rng(0).standard_normal((50, columns))
    np.testing.assert_allclose(sparse_product(matrix, block), matrix @ block, atol=1e-14)


@pytest.mark.parametrize("pivot", [0.0, -1.0, np.nan])
def test_a_cholesky_factor_refuses_a_pivot_that_is_not_positive(pivot):
    matrix = sparse.csr_array(([1.0, pivot], [0, 1], [0, 1, 2]))
    with pytest.raises(ZeroPivot):
        Panels(plan_of(matrix)).factor([matrix.data])


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("graph", [(1, 1, 2), (400, 1, 2), (500, 3, 4)])
def test_a_sparse_whitener_is_the_same_with_and_without_a_compiler(monkeypatch, graph, compiled):
    if not compiled:
        monkeypatch.setattr(sparse_factor, "kernels", lambda: None)
    matrix, identity = laplacian(*graph), np.eye(graph[0])
    corner = sparse.csr_array(([1.0], ([0], [graph[0] - 1])), matrix.shape)
    whitener, inverse = sparse_factor.SparseFactor(matrix, corner), np.linalg.inv(matrix.toarray())
    g = whitener.whiten(identity)
    np.testing.assert_allclose(g.T @ g, inverse, atol=1e-10)
    np.testing.assert_allclose(whitener.whiten_transpose(identity), g.T, atol=1e-10)
    assert whitener.logdet == pytest.approx(-np.linalg.slogdet(inverse)[1])
    wanted = (abs(matrix) + corner + corner.T).toarray() > 0
    np.testing.assert_allclose(whitener.inverse_entries.toarray(), wanted * inverse, atol=1e-10)
    with pytest.raises(SolveError, match="not positive definite"):
        sparse_factor.SparseFactor(-matrix)


@pytest.mark.parametrize("compiler", ["false", "no-such-compiler", "'"])
def test_a_compiler_that_fails_is_no_error_and_leaves_no_file(monkeypatch, tmp_path, compiler):
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert compiling.kernels.__wrapped__() is None
    assert not list(tmp_path.glob("*/*"))


SPLIT = """
from mpi4py import MPI
import numpy as np
from scipy import sparse
from pde_m3c.linalg.direct.compiling import kernels
from pde_m3c.linalg.direct.elimination import Elimination, minimum_degree
from pde_m3c.linalg.direct.factors import Panels

comm, line = MPI.COMM_WORLD, sparse.diags_array([-1, 2.1, -1], offsets=[-1, 0, 1], shape=(17, 17))
matrix = sparse.csr_array(sparse.kronsum(line, line).toarray())
skew = matrix.copy()
skew.data = skew.data * np.where(skew.data < 0, np.sin(np.arange(skew.nnz)), 1)
inverse, x, errors = np.linalg.inv(matrix.toarray()), np.cos(np.arange(289 * 5)).reshape(-1, 5), []
for ends in ([0, 100, 200, 289], [0, 150, 150, 289], [0, 287, 288, 289]):
    rows = slice(*ends[comm.rank :][:2])
    plan = Elimination(kernels(), matrix[rows].indptr, matrix[rows].indices, minimum_degree, comm)
    panels, series = Panels(plan, 2), Panels(plan, order=2)
    panels.factor([skew.T.tocsr()[rows].data, skew[rows].data])
    series.factor([matrix[rows].data], np.zeros(289)[rows], -np.ones(289)[rows])
    errors += [panels.sweep((skew @ x)[rows]) - x[rows]]
    errors += [series.invert()[1, plan.diagonal] - np.diag(inverse @ inverse)[rows]]
worst = comm.allreduce(max(np.abs(error).max(initial=0) for error in errors), MPI.MAX)
if comm.rank == 0:
    print(worst)
"""


def test_three_ranks_share_a_factor_even_if_one_has_no_rows():
    pytest.importorskip("mpi4py")
    assert float(run_code(SPLIT, 3)) < 1e-10
