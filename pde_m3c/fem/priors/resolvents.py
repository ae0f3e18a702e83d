"""Powers of the SPDE operator B = M⁻¹L, and their derivatives in its geometry."""

from dataclasses import astuple, dataclass
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from pde_m3c.fem.assembly.compiling import compile_form
from pde_m3c.fem.assembly.matrices import Matrix
from pde_m3c.fem.assembly.quadrature import with_fixed_quadrature
from pde_m3c.fem.cells import Cells
from pde_m3c.fem.priors.rational import partial_fractions, shifts
from pde_m3c.fem.solvers.balancing import Balanced
from pde_m3c.fem.solvers.linear import Solver, choose_kind
from pde_m3c.fem.solvers.sweeps import Planner
from pde_m3c.fem.spaces import MeshSpace
from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.team import sum_over

type Dual = tuple[Array, list[Array]]


@dataclass(frozen=True)
class Geometry:
    """What shapes the SPDE field: L has (T∇u)·(T∇v), and robin · ‖T n‖ u v on the walls.

    The rows of `metric`, T, are the axes of the correlation times the ranges a = 1/κ along them.
    A change of one, or a derivative, is of this type too.
    """

    metric: Array
    robin: float
    exponent: float

    def moved(self, change: "Geometry", step: float) -> "Geometry":
        """This plus `step` times a `change`."""
        return Geometry(
            *(a + step * b for a, b in zip(astuple(self), astuple(change), strict=True))
        )

    def same_matrix(self, other: "Geometry | None") -> bool:
        """Whether both give one L."""
        return (
            other is not None
            and self.robin == other.robin
            and np.array_equal(self.metric, other.metric)
        )


class Resolvents:
    """L = M + the stiffness of a `Geometry`, with M the lumped mass.

    The spectrum of B starts at 1 for every range, so one set of shifts serves them all, and the
    result is smooth in the range.

    Args:
        largest: The top of the spectrum that fractional powers have to be accurate to.
        fractional: Whether such powers are to come, which decides whether factors will fit.

    Attributes:
        mass: This rank's rows of M's diagonal, as a column.
        slopes: The derivatives of L along the changes that were last set.
    """

    def __init__(self, space: MeshSpace, largest: float, fractional: bool, solver: str) -> None:
        self._space, self._largest, mesh = space, largest, space.mesh
        self._shifts = shifts(largest)
        self._kind = choose_kind(solver, space, len(self._shifts) if fractional else 1)
        self._here, self._change = (
            [dolfinx.fem.Constant(mesh, x) for x in (np.eye(space.dimension), 0.0)]
            for _ in range(2)
        )
        u, v = ufl.TrialFunction(space.dolfinx), ufl.TestFunction(space.dolfinx)
        distance = ufl.variable(dolfinx.fem.Constant(mesh, 0.0))
        metric, robin = (a + distance * b for a, b in zip(self._here, self._change, strict=True))
        du, dv, normal = (metric * x for x in (ufl.grad(u), ufl.grad(v), ufl.FacetNormal(mesh)))
        wall = robin * ufl.sqrt(ufl.dot(normal, normal)) * u * v
        # Lumped like the mass, where the nodes are the vertices.
        linear = space.degree == 1 and space.own_dimension > 1
        along_walls = ufl.ds(scheme="vertex", degree=1) if linear else ufl.ds(degree=4)
        # Gauss points hardly feel a checkerboard on squares and cubes, which would then be noise.
        boxes = linear and not mesh.ufl_cell().is_simplex and not Cells(mesh).has_flat_corner()
        inside = ufl.dx(scheme="GLL", degree=1) if boxes else ufl.dx
        form = ufl.dot(du, dv) * inside + wall * along_walls
        (form,) = with_fixed_quadrature(form)
        self._form, self._slope_form = map(compile_form, (form, ufl.diff(form, distance)))
        self.mass = _lumped_mass(space, compile_form(u * v * ufl.dx))
        self.planner = Planner(mesh, space.size)
        self._solvers = [
            Solver(space, self._kind, f"m3c_prior_{label}", "the prior's matrix", self.planner)
            for label in ["", *(f"{k}_" for k in range(1, len(self._shifts)))]
        ]
        self._stiffness: Matrix | None = None
        self.slopes: list[Matrix] = []
        self._current: set[int] = set()
        self._geometry: Geometry | None = None

    def _assemble(self, geometry: Geometry, change: Geometry | None = None) -> Matrix:
        """L − M, or its derivative along a `change`."""
        for (metric, robin), given in ((self._here, geometry), (self._change, change or geometry)):
            metric.value, robin.value = given.metric, given.robin
        return Matrix(self._form if change is None else self._slope_form, like=self._stiffness)

    def set_geometry(self, geometry: Geometry) -> None:
        """Change L. Each shifted matrix is factored when it is next needed."""
        if not geometry.same_matrix(self._geometry):
            stiffness = self._assemble(geometry)
            for old in filter(None, [self._stiffness, *self.slopes]):
                old.destroy()
            self._stiffness, self.slopes, self._current = stiffness, [], set()
            self._geometry = geometry

    def set_changes(self, changes: list[Geometry]) -> None:
        """Say along what the tangents of a `Dual` run, if that is not yet known for this L."""
        assert self._geometry is not None
        self.slopes = self.slopes or [self._assemble(self._geometry, one) for one in changes]

    def _shifted(self, stiffness: Matrix, shift: float) -> Any:
        """L + shift · M, as a new PETSc matrix."""
        matrix = stiffness.petsc.copy()
        diagonal = matrix.createVecLeft()
        diagonal.array[:] = (1 + shift) * self.mass[:, 0]
        matrix.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
        diagonal.destroy()
        return matrix

    def balanced(self, geometry: Geometry) -> tuple[Balanced, float]:
        """L for any geometry, as entries alone; and the mean of B's spectrum over its least."""
        stiffness = self._assemble(geometry)
        balanced = Balanced(self._shifted(stiffness, 0))
        # A balanced diagonal is near one, and the smoothest mode is near a constant.
        constant = self.mass + stiffness.times(np.ones_like(self.mass))
        sums = sum_over(self._space.comm, np.array([np.sum(balanced.scale**-2), constant.sum()]))
        stiffness.destroy()
        balanced.matrix.destroy()
        return balanced, sums[0] / sums[1]

    def _solver(self, index: int) -> Solver:
        if index not in self._current:
            assert self._stiffness is not None
            self._solvers[index].set_matrix(self._shifted(self._stiffness, self._shifts[index]))
            self._current.add(index)
        return self._solvers[index]

    def _resolve(self, index: int, x: Dual) -> Dual:
        """(B + shift)⁻¹ x, carrying the derivatives of x along."""
        solver = self._solver(index)
        y = solver.solve(self.mass * x[0])
        pairs = zip(x[1], self.slopes, strict=False)
        return y, [solver.solve(self.mass * tangent - slope.times(y)) for tangent, slope in pairs]

    def _terms(self, fraction: float) -> tuple[float, list[tuple[int, float]]]:
        constant, weights = partial_fractions(fraction, self._largest)
        return constant, [(int(k), weights[k]) for k in np.flatnonzero(weights)]

    def fraction(self, power: float) -> tuple[float, list[tuple[float, float]]]:
        """c and the pairs (s, w) with B^(−power) = c + Σ w (B + s)⁻¹, for 0 ≤ power < 1."""
        constant, terms = self._terms(power) if power else (1.0, [])
        return constant, [(self._shifts[index], weight) for index, weight in terms]

    def prepare(self, exponent: float) -> None:
        """Factor all that this power needs."""
        if exponent >= 1:
            self._solver(0)
        for index, _ in self._terms(exponent % 1)[1] if exponent % 1 else []:
            self._solver(index)

    def power(self, exponent: float, x: Dual) -> Dual:
        """B^(−exponent) x. With tangents of x along the changes, those of the result too."""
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
