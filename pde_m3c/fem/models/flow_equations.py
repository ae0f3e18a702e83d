"""The Navier–Stokes equations on one mesh, and the same on a copy that several ranks split."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from pde_m3c.fem.assembly.compiling import compile_form
from pde_m3c.fem.assembly.matrices import assemble_vector
from pde_m3c.fem.cells import corners
from pde_m3c.fem.solvers.newton import NewtonSolver
from pde_m3c.linalg.arrays import Array, Indices


@dataclass(frozen=True)
class Physics:
    """What does not depend on the mesh. `speed` and `side` are typical of the flow."""

    viscosity: float
    centres: Any
    radius: float
    speed: float
    side: float


def taylor_hood(mesh: Any) -> Any:
    """The space of velocities and pressures."""
    shape = (mesh.geometry.dim,)
    velocities = basix.ufl.element("Lagrange", mesh.basix_cell(), 2, shape=shape)
    pressures = basix.ufl.element("Lagrange", mesh.basix_cell(), 1)
    return dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element([velocities, pressures]))


class Equations:
    """Solves for `controls`: the weight of inertia, then the amplitudes of the forces.

    States are arrays of a Function on `space`. `rest` has the boundary values on the nodes that
    are `fixed`, and zero elsewhere.
    """

    def __init__(self, space: Any, physics: Physics, rest: Array, fixed: np.ndarray) -> None:
        self.space, self.physics, self.rest, self.fixed = space, physics, rest, fixed
        self._state = dolfinx.fem.Function(space)
        self._inertia = dolfinx.fem.Constant(space.mesh, 1.0)

    @cached_property
    def _newton(self) -> NewtonSolver:
        space, physics, mesh = self.space, self.physics, self.space.mesh
        (v, pressure), (w, q) = ufl.split(self._state), ufl.TestFunctions(space)
        stress = physics.viscosity / physics.side
        # The weight gives the two equations one unit, so that neither is lost in the residual.
        nu, weight = (dolfinx.fem.Constant(mesh, x) for x in (physics.viscosity, stress))
        residual = (
            nu * ufl.inner(ufl.grad(v), ufl.grad(w))
            + self._inertia * ufl.dot(ufl.grad(v) * v, w)
            - pressure * ufl.div(w)
            - weight * q * ufl.div(v)
        ) * ufl.dx(degree=5)
        units = np.full(len(self.rest), physics.speed)
        units[space.sub(1).dofmap.list] *= stress
        force = physics.viscosity * physics.speed * physics.side ** (mesh.geometry.dim - 2)
        self._state.x.array[:] = self.rest
        return NewtonSolver(residual, self._state, self.fixed, "m3c_flow_", units, force)

    @cached_property
    def _forces(self) -> Array:
        """The load of each force at unit amplitude, a column each."""
        centres, mesh = self.physics.centres, self.space.mesh
        loads = np.empty((self._newton.rows, len(centres)))
        if len(centres):
            centre = dolfinx.fem.Constant(mesh, centres[0].copy())
            width = dolfinx.fem.Constant(mesh, self.physics.radius)
            offset, along = (
                (ufl.SpatialCoordinate(mesh) - centre) / width,
                ufl.TestFunction(self.space)[0],
            )
            form = compile_form(ufl.exp(-ufl.dot(offset, offset)) * along * ufl.dx(degree=6))
            for load, position in zip(loads.T, centres, strict=True):
                centre.value = position
                load[:] = assemble_vector(form)
        return loads

    def solve(self, guess: Array, controls: Array) -> Array | str:
        """The state, by Newton's method from a `guess`; or PETSc's reason if that fails."""
        load, self._inertia.value = self._forces @ controls[1:], controls[0]
        self._state.x.array[:] = np.where(self.fixed, self.rest, guess)
        return self._newton.solve(load) or self._state.x.array.copy()

    def tangents(self, state: Array, guesses: list[Array] | None) -> list[Array]:
        """Those of a solution in each amplitude, from one linear solve for each."""
        loads, self._inertia.value = self._forces.T, 1.0
        self._state.x.array[:] = state
        starts: list[Any] = guesses or [None] * len(loads)
        return [*map(self._newton.response, loads, starts)]


class SharedEquations:
    """The `whole` equations, which every rank of `comm` has, solved by those ranks together."""

    def __init__(self, whole: Equations, comm: Any) -> None:
        mesh, self._comm = whole.space.mesh, comm
        mine, geometry = slice(None if comm.rank == 0 else 0), mesh.geometry
        split = dolfinx.mesh.create_mesh(
            comm,
            geometry.dofmaps[0][mine].astype(np.int64),
            ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element()),
            np.ascontiguousarray(geometry.x[mine, : geometry.dim]),
        )
        space = taylor_hood(split)
        nodes = space.dofmap.index_map
        cells = split.topology.original_cell_index
        self._places: Indices = np.empty(nodes.size_local + nodes.num_ghosts, dtype=np.int64)
        self._places[space.dofmap.list] = whole.space.dofmap.list[cells]
        self._owned = nodes.size_local
        self._all_places = np.concatenate(comm.allgather(self._places[: self._owned]))
        rest, fixed = whole.rest[self._places], whole.fixed[self._places]
        self._split = Equations(space, whole.physics, rest, fixed)

    def _joined(self, state: Array) -> Array:
        whole = np.empty(len(self._all_places))
        whole[self._all_places] = np.concatenate(self._comm.allgather(state[: self._owned]))
        return whole

    def solve(self, guess: Array, controls: Array) -> Array | str:
        """As for `Equations`."""
        found = self._split.solve(guess[self._places], controls)
        return found if isinstance(found, str) else self._joined(found)

    def tangents(self, state: Array, guesses: list[Array] | None) -> list[Array]:
        """As for `Equations`."""
        starts = guesses and [guess[self._places] for guess in guesses]
        return [*map(self._joined, self._split.tangents(state[self._places], starts))]


def transfer(source: Any, target: Any) -> None:
    """Interpolate one mesh's state into another's, through the vertices of that other."""
    mesh, data = target.function_space.mesh, None
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    reach = 1e-6 * np.ptp(corners(mesh), axis=0).max()
    for part, shape in enumerate([(mesh.geometry.dim,), ()]):
        given = source.sub(part).collapse()
        linear = dolfinx.fem.functionspace(mesh, ("Lagrange", 1, shape))
        data = data or dolfinx.fem.create_interpolation_data(
            linear, given.function_space, cells, reach
        )
        found = dolfinx.fem.Function(linear)
        found.interpolate_nonmatching(given, cells, data)
        found.x.scatter_forward()
        target.sub(part).interpolate(found)
    target.x.scatter_forward()
