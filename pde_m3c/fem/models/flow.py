"""Steady Navier–Stokes flow whose body forces have uncertain amplitudes."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from warnings import warn

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl

from pde_m3c.errors import InputError, InputWarning, SolveError
from pde_m3c.fem.assembly.compiling import compile_form
from pde_m3c.fem.assembly.forms import SolvedField
from pde_m3c.fem.assembly.matrices import assemble_vector
from pde_m3c.fem.cells import corners
from pde_m3c.fem.solvers.newton import NewtonSolver
from pde_m3c.linalg.arrays import Array, positive_number, real_array, real_points
from pde_m3c.model.parameter import Parameter, Values, parameters_among

type Walls = Sequence[tuple[Any, Any]]

_SHORTEST_STAGE = 1 / 64
_MOST_STAGES = 40


@dataclass(eq=False)
class _Flow:
    """A solution for `controls`: the weight of inertia, then the amplitudes."""

    controls: Array
    state: Array
    tangents: list[Array] | None = None


class NavierStokes:
    """−ν Δv + v·∇v + ∇p = f and ∇·v = 0, with Taylor–Hood elements.

    The force is f = (Σⱼ amplitudeⱼ exp(−‖x − centreⱼ‖² / radius²), 0). A form that uses
    `velocity` depends on the amplitudes, and its model estimates them as `forward.amplitude`.

    Args:
        mesh: A DOLFINx mesh.
        viscosity: ν.
        centres: One row for each force.
        amplitude: A number or a `Parameter`, with one entry for each force.
        radius: The width of the forces.
        walls: Pairs of facets and their velocity: a vector, or a function from x, shape (3, k),
            to shape (dimension, k). All other walls, and the nodes that they share, are at rest.
            The default is a lid: the top moves along x at speed 1.
    """

    def __init__(
        self,
        mesh: Any,
        viscosity: float,
        centres: Any = (),
        amplitude: Any = (),
        radius: float = 1.0,
        walls: Walls | None = None,
    ) -> None:
        dimension = mesh.geometry.dim
        if isinstance(amplitude, Parameter) and amplitude.start is None:
            raise InputError("forward.amplitude needs a start")
        self._given = real_array(getattr(amplitude, "start", amplitude), "the amplitude")
        centres = real_points(centres, dimension, "the centres") if np.size(centres) else ()
        if self._given.size != len(centres):
            raise InputError(
                f"{len(centres)} centre(s) of force, but {self._given.size} amplitude(s)"
            )
        self.parameters = parameters_among({"amplitude": amplitude})

        velocities = basix.ufl.element("Lagrange", mesh.basix_cell(), 2, shape=(dimension,))
        pressures = basix.ufl.element("Lagrange", mesh.basix_cell(), 1)
        space = dolfinx.fem.functionspace(mesh, basix.ufl.mixed_element([velocities, pressures]))
        self._state = SolvedField(space)
        self._state.solver = self
        self.velocity, pressure = ufl.split(self._state)
        v, (w, q), dx = self.velocity, ufl.TestFunctions(space), ufl.dx(degree=5)
        viscosity = positive_number(viscosity, "the viscosity")
        radius, side = positive_number(radius, "the radius"), np.ptp(corners(mesh), axis=0).max()
        nu = dolfinx.fem.Constant(mesh, viscosity)
        self._inertia = dolfinx.fem.Constant(mesh, 1.0)
        # Gives the two equations one unit, so that neither is lost in the norm of the residual.
        weight = dolfinx.fem.Constant(mesh, viscosity / side)
        residual = (
            nu * ufl.inner(ufl.grad(v), ufl.grad(w))
            + self._inertia * ufl.dot(ufl.grad(v) * v, w)
            - pressure * ufl.div(w)
            - weight * q * ufl.div(v)
        ) * dx
        if walls is None:
            walls = _lid(mesh, forced=bool(len(centres)))
        bcs = [_walls(space, walls), _pressure_level(space)]
        # A typical speed: that of the walls, or what the forces give against viscosity alone.
        speed = mesh.comm.allreduce(np.abs(bcs[0].g.x.array).max(initial=0), MPI.MAX)
        speed = speed or np.abs(self._given).max(initial=0) * min(radius, side) ** 2 / viscosity
        speed = speed or viscosity / side
        units = np.full(len(self._state.x.array), speed)
        units[space.sub(1).dofmap.list] *= viscosity / side
        force = viscosity * speed * side ** (dimension - 2)
        self._newton = NewtonSolver(residual, self._state, bcs, "m3c_flow_", units, force)
        self._forces = _forces(w, centres, radius, self._newton.rows)
        self._rest = _Flow(np.zeros(1 + len(centres)), self._state.x.array.copy())
        self._recent: deque[_Flow] = deque(maxlen=4)

    @property
    def state(self) -> SolvedField:
        """The velocity and the pressure as one Function, at the amplitudes last solved for."""
        if not self._recent:
            self.solve()
        return self._state

    def solve(self, values: Values | None = None) -> None:
        """Bring `state` to these amplitudes, or to those it was given, from the nearest known."""
        target = np.append(1.0, values["amplitude"] if values and self.parameters else self._given)
        flow = min(
            self._recent, key=lambda f: np.abs(f.controls - target).sum(), default=self._rest
        )
        if np.array_equal(flow.controls, target):
            self._recent.remove(flow)
        else:
            flow = self._continue(flow, target)
        self._recent.append(flow)
        self._state.x.array[:] = flow.state

    def _continue(self, flow: _Flow, target: Array) -> _Flow:
        """Newton's method in stages along the line to `target`, shorter after each failure."""
        origin, done, stage, reason = flow.controls, 0.0, 1.0, ""
        for _ in range(_MOST_STAGES):
            reach = min(done + stage, 1.0)
            controls = target if reach == 1 else origin + reach * (target - origin)
            self._state.x.array[:] = flow.state
            if flow.tangents is not None:
                self._state.x.array[:] += (controls - flow.controls)[1:] @ np.array(flow.tangents)
            self._inertia.value = controls[0]
            if not (failure := self._newton.solve(self._forces @ controls[1:])):
                flow = _Flow(controls, self._state.x.array.copy())
                if reach == 1:
                    return flow
                done, stage = reach, 1.5 * stage
                continue
            reason, stage = failure, (reach - done) / 2
            if stage < _SHORTEST_STAGE:
                break
        raise SolveError(
            f"the Navier–Stokes flow cannot be solved for amplitude {target[1:].tolist()}: "
            f"Newton's method failed {done:.0%} of the way there ({reason}). There may be "
            "no steady flow at this viscosity, or the mesh is too coarse for it"
        )

    def tangents(self, name: str) -> list[Array]:
        """∂state/∂amplitude at the last solution, from one linear solve for each force."""
        flow = self._recent[-1]
        if flow.tangents is None:
            self._state.x.array[:], self._inertia.value = flow.state, 1.0
            flow.tangents = self._newton.responses(self._forces)
        return flow.tangents


def _forces(test: Any, centres: Any, radius: float, rows: int) -> Array:
    """The load of each force at unit amplitude, a column each."""
    loads = np.empty((rows, len(centres)))
    if len(centres):
        mesh = ufl.domain.extract_unique_domain(test)
        centre, width = (
            dolfinx.fem.Constant(mesh, centres[0].copy()),
            dolfinx.fem.Constant(mesh, radius),
        )
        offset = (ufl.SpatialCoordinate(mesh) - centre) / width
        form = compile_form(ufl.exp(-ufl.dot(offset, offset)) * test[0] * ufl.dx(degree=6))
        for load, position in zip(loads.T, centres, strict=True):
            centre.value = position
            load[:] = assemble_vector(form)
    return loads


def _walls(space: Any, moving: Walls) -> Any:
    mesh, dimension = space.mesh, space.mesh.geometry.dim
    velocities = space.sub(0).collapse()[0]
    mesh.topology.create_connectivity(dimension - 1, dimension)
    resting = boundary = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    value = dolfinx.fem.Function(velocities)
    nodal = value.x.array.reshape(-1, dimension)
    for number, (facets, velocity) in enumerate(moving, 1):
        if not mesh.comm.allreduce(len(facets)):
            raise InputError(f"moving wall {number} of the flow has no facets")
        nodes = dolfinx.fem.locate_dofs_topological(velocities, dimension - 1, facets)
        if callable(velocity):
            nodal[nodes] = np.transpose(velocity(velocities.tabulate_dof_coordinates()[nodes].T))
        else:
            nodal[nodes] = real_points([velocity], dimension, "a wall's velocity")
        resting = np.setdiff1d(resting, facets)
    nodal[dolfinx.fem.locate_dofs_topological(velocities, dimension - 1, resting)] = 0
    # The pressure's one fixed value would silently take up whatever flows in and not out.
    across, measure = ufl.dot(value, ufl.FacetNormal(mesh)), ufl.ds(degree=4)
    net, speed = (
        mesh.comm.allreduce(dolfinx.fem.assemble_scalar(compile_form(term * measure)))
        for term in (across, ufl.sqrt(ufl.dot(value, value)))
    )
    if abs(net) > 0.01 * speed:
        raise InputError(f"the walls' velocities carry a net flux of {net:.3g} out of the domain")
    dofs = dolfinx.fem.locate_dofs_topological((space.sub(0), velocities), dimension - 1, boundary)
    return dolfinx.fem.dirichletbc(value, dofs, space.sub(0))


def _lid(mesh: Any, forced: bool) -> Walls:
    up = mesh.geometry.dim - 1
    bottom, top = corners(mesh)[:, up]
    slack = 1e-8 * (top - bottom) + 8 * np.spacing(abs(top))
    facets = dolfinx.mesh.locate_entities_boundary(mesh, up, lambda x: x[up] > top - slack)
    if mesh.comm.allreduce(len(facets)):
        return [(facets, np.eye(up + 1)[0])]
    missing = "the mesh has no flat top to serve as a lid"
    if not forced:
        raise InputError(f"{missing}, so nothing drives the flow; give `walls` or a force")
    warn(f"{missing}, so all walls are at rest; say so with walls=[]", InputWarning, stacklevel=3)
    return []


def _pressure_level(space: Any) -> Any:
    """p = 0 at the vertex that comes first by its coordinates, on any partition."""
    mesh, pressures = space.mesh, space.sub(1).collapse()[0]
    low, high = corners(mesh)

    def rounded(points: Array) -> Array:
        return ((points[:, : len(low)] - low) / (high - low)).round(7)

    points = rounded(pressures.tabulate_dof_coordinates())
    first = points[np.lexsort(points.T[::-1])[:1]].tolist()
    corner = np.array(min(point for some in mesh.comm.allgather(first) for point in some))
    dofs = dolfinx.fem.locate_dofs_geometrical(
        (space.sub(1), pressures), lambda x: (rounded(x.T) == corner).all(axis=1)
    )
    return dolfinx.fem.dirichletbc(dolfinx.fem.Function(pressures), dofs, space.sub(1))
