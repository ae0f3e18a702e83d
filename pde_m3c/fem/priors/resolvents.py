"""Powers of the SPDE operator B = M⁻¹L, and their derivatives in its ranges."""

from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc
from scipy import sparse

from pde_m3c.fem.assembly.compiling import compile_form
from pde_m3c.fem.assembly.matrices import Matrix
from pde_m3c.fem.assembly.quadrature import with_fixed_quadrature
from pde_m3c.fem.cells import Cells
from pde_m3c.fem.priors.rational import partial_fractions, shifts
from pde_m3c.fem.solvers.linear import Solver, choose_kind
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.team import sum_over

type Dual = tuple[Array, list[Array]]


class Resolvents:
    """L = M + Σ aᵢ² Kᵢ + the Robin term, with M the lumped mass and a = 1/κ the range on each axis.

    The spectrum of B starts at 1 for every range, so one set of shifts serves them all, and the
    result is smooth in the range.

    Args:
        exponent: The power of B⁻¹ that is to come, which decides whether factors will fit.
        largest: The top of the spectrum that fractional powers have to be accurate to.
        per_axis: Whether derivatives are in each log aᵢ, or in all together.
    """

    def __init__(
        self,
        space: MeshSpace,
        robin: float,
        exponent: float,
        largest: float,
        per_axis: bool,
        solver: str,
    ) -> None:
        self._space, self._largest, mesh = space, largest, space.mesh
        self._shifts = shifts(largest)
        self._kind = choose_kind(solver, space, 1 if exponent % 2 == 0 else len(self._shifts))
        self._ranges = dolfinx.fem.Constant(mesh, np.ones(space.dimension))
        self._direction = dolfinx.fem.Constant(mesh, np.ones(space.dimension))
        self.directions = np.eye(space.dimension) if per_axis else np.ones((1, space.dimension))
        u, v = ufl.TrialFunction(space.dolfinx), ufl.TestFunction(space.dolfinx)
        distance = ufl.variable(dolfinx.fem.Constant(mesh, 0.0))
        ranges = self._ranges + distance * ufl.elem_mult(self._ranges, self._direction)
        du, dv, normal = (
            ufl.elem_mult(ranges, x) for x in (ufl.grad(u), ufl.grad(v), ufl.FacetNormal(mesh))
        )
        wall = dolfinx.fem.Constant(mesh, robin) * ufl.sqrt(ufl.dot(normal, normal)) * u * v
        # Lumped like the mass, where the nodes are the vertices.
        linear = space.dolfinx.ufl_element().degree == 1 and space.dimension > 1
        along_walls = ufl.ds(scheme="vertex", degree=1) if linear else ufl.ds(degree=4)
        # Gauss points hardly feel a checkerboard on squares and cubes, which would then be noise.
        boxes = linear and not mesh.ufl_cell().is_simplex and not Cells(mesh).has_flat_corner()
        inside = ufl.dx(scheme="GLL", degree=1) if boxes else ufl.dx
        form = ufl.dot(du, dv) * inside + wall * along_walls
        (form,) = with_fixed_quadrature(form)
        self._form, self._slope_form = map(compile_form, (form, ufl.diff(form, distance)))
        self.mass = _lumped_mass(space, compile_form(u * v * ufl.dx))
        self._solvers = [
            Solver(
                space, self._kind, f"m3c_prior_{k}_" if k else "m3c_prior_", "the prior's matrix"
            )
            for k in range(len(self._shifts))
        ]
        self._stiffness: Matrix | None = None
        self._slopes: list[Matrix] = []
        self._current: set[int] = set()
        self._fractions: dict[float, tuple[float, Array]] = {}

    def set_ranges(self, ranges: Array) -> None:
        """Change the ranges. Each shifted matrix is factored when it is next needed."""
        if self._stiffness is not None and np.array_equal(self._ranges.value, ranges):
            return
        for old in filter(None, [self._stiffness, *self._slopes]):
            old.destroy()
        self._ranges.value = ranges
        self._stiffness, self._slopes, self._current = Matrix(self._form), [], set()

    def whole_stiffness(self, ranges: Array) -> Any:
        """L − M at any ranges, as one SciPy matrix on every rank. Its pattern never changes."""
        kept, self._ranges.value = self._ranges.value.copy(), ranges
        matrix = Matrix(self._form)
        self._ranges.value = kept
        shape = (self._space.rows, self._space.size)
        mine = sparse.csr_array(matrix.petsc.getValuesCSR()[::-1], shape=shape)
        matrix.destroy()
        return sparse.vstack(self._space.comm.allgather(mine), format="csr")

    def _solver(self, index: int) -> Solver:
        if index not in self._current:
            assert self._stiffness is not None
            matrix = self._stiffness.petsc.copy()
            diagonal = matrix.createVecLeft()
            diagonal.array[:] = (1 + self._shifts[index]) * self.mass[:, 0]
            matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
            diagonal.destroy()
            self._solvers[index].set_matrix(matrix)
            self._current.add(index)
        return self._solvers[index]

    def _resolve(self, index: int, x: Dual) -> Dual:
        """(B + shift)⁻¹ x, carrying the derivatives of x along."""
        solver = self._solver(index)
        y = solver.solve(self.mass * x[0])
        if x[1] and not self._slopes:
            for direction in self.directions:
                self._direction.value = direction
                self._slopes.append(Matrix(self._slope_form))
        pairs = zip(x[1], self._slopes, strict=False)
        return y, [solver.solve(self.mass * tangent - slope.times(y)) for tangent, slope in pairs]

    def _terms(self, fraction: float) -> tuple[float, list[tuple[int, float]]]:
        if fraction not in self._fractions:
            self._fractions[fraction] = partial_fractions(fraction, self._largest)
        constant, weights = self._fractions[fraction]
        return constant, [(int(k), weights[k]) for k in np.flatnonzero(weights)]

    def fraction(self, power: float) -> tuple[float, list[tuple[float, float]]]:
        """c and the pairs (s, w) with B^(−power) = c + Σ w (B + s)⁻¹, for 0 ≤ power < 1."""
        constant, terms = self._terms(power) if power else (1.0, [])
        return constant, [(self._shifts[index], weight) for index, weight in terms]

    def prepare(self, exponent: float) -> None:
        """Factor all that this power needs."""
        for index, _ in self._terms(exponent % 1)[1] if exponent % 1 else []:
            self._solver(index)

    def power(self, exponent: float, x: Dual) -> Dual:
        """B^(−exponent) x. With tangents of x in each log range, those of the result too."""
        for _ in range(int(exponent)):
            x = self._resolve(0, x)
        if not exponent % 1:
            return x
        constant, terms = self._terms(exponent % 1)
        total = [constant * block for block in (x[0], *x[1])]
        for index, weight in terms:
            y, tangents = self._resolve(index, x)
            for block, term in zip(total, (y, *tangents), strict=True):
                block += weight * term
        return total[0], total[1:]


def _lumped_mass(space: MeshSpace, form: Any) -> Array:
    """The diagonal, scaled to the volume: row sums for P1, and still positive for P2."""
    matrix = Matrix(form)
    vector = matrix.petsc.getDiagonal()
    diagonal = vector.array.copy()[:, None]
    totals = sum_over(
        space.comm, np.array([matrix.times(np.ones_like(diagonal)).sum(), diagonal.sum()])
    )
    vector.destroy()
    matrix.destroy()
    return diagonal * totals[0] / totals[1]
