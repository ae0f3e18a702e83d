"""Steady Navier–Stokes flow whose body forces have uncertain amplitudes."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from warnings import warn

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from pde_m3c.errors import InputError, InputWarning, SolveError
from pde_m3c.fem.assembly.compiling import compile_form
from pde_m3c.fem.assembly.forms import SolvedField
from pde_m3c.fem.cells import corners
from pde_m3c.fem.models.flow_equations import (
    Equations,
    Physics,
    SharedEquations,
    taylor_hood,
    transfer,
)
from pde_m3c.linalg.arrays import Array, positive_number, real_array, real_points
from pde_m3c.linalg.team import companions
from pde_m3c.model.parameter import Parameter, Values, parameters_among

type Walls = Sequence[tuple[Any, Any]]

_SHORTEST_STAGE = 1 / 64
_MOST_STAGES, _KEPT_FLOWS = 40, 8
# On a smaller mesh, a second rank saves less than splitting it costs.
_LEAST_SHARED_NODES = 10_000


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
        start: The same flow on another mesh of the same ranks, usually a coarser one. Newton's
            method then starts from its solution, and not from rest.
    """

    def __init__(
        self,
        mesh: Any,
        viscosity: float,
        centres: Any = (),
        amplitude: Any = (),
        radius: float = 1.0,
        walls: Walls | None = None,
        start: "NavierStokes | None" = None,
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

        self._state = SolvedField(space := taylor_hood(mesh))
        self._state.solver = self
        self.velocity = ufl.split(self._state)[0]
        viscosity = positive_number(viscosity, "the viscosity")
        radius, side = positive_number(radius, "the radius"), np.ptp(corners(mesh), axis=0).max()
        if walls is None:
            walls = _lid(mesh, forced=bool(len(centres)))
        bcs = [_walls(space, walls), _pressure_level(space)]
        # A typical speed: that of the walls, or what the forces give against viscosity alone.
        speed = mesh.comm.allreduce(np.abs(bcs[0].g.x.array).max(initial=0), MPI.MAX)
        speed = speed or np.abs(self._given).max(initial=0) * min(radius, side) ** 2 / viscosity
        physics = Physics(viscosity, centres, radius, speed or viscosity / side, side)
        rest, fixed = np.zeros(len(self._state.x.array)), np.zeros(len(self._state.x.array), bool)
        for condition in bcs:
            condition.set(rest)
            fixed[condition.dof_indices()[0]] = True
        self._own = Equations(space, physics, rest, fixed)
        self._rest = _Flow(np.zeros(1 + len(centres)), rest)
        self._shared: SharedEquations | None = None
        self._recent: deque[_Flow] = deque(maxlen=_KEPT_FLOWS)
        if start is not None and not (
            isinstance(start, NavierStokes) and start._kind() == self._kind()
        ):
            raise InputError(
                "`start` must be a NavierStokes flow with as many forces, dimensions and ranks"
            )
        self._start = start

    def _kind(self) -> tuple[int, ...]:
        mesh = self._state.function_space.mesh
        return self._given.size, mesh.geometry.dim, mesh.comm.size

    @property
    def state(self) -> SolvedField:
        """The velocity and the pressure as one Function, at the amplitudes last solved for."""
        if not self._recent:
            self.solve()
        return self._state

    def solve(self, values: Values | None = None) -> None:
        """Bring `state` to these amplitudes, or to those it was given, from the nearest known."""
        amplitudes = values["amplitude"] if values and self.parameters else self._given
        self._reach(np.append(1.0, amplitudes))

    def _company(self) -> Any:
        """The ranks that ask for the same flow at this moment, if they should solve it together."""
        mesh = self._state.function_space.mesh
        large = mesh.comm.size == 1 and len(self._rest.state) >= _LEAST_SHARED_NODES
        return companions() if large else None

    def _equations(self) -> Equations | SharedEquations:
        if (comm := self._company()) is None:
            return self._own
        self._shared = self._shared or SharedEquations(self._own, comm)
        return self._shared

    def _reach(self, target: Array) -> None:
        comm, known = self._company(), [f for f in self._recent if not _distance(f, target)]
        if comm is not None and len(set(comm.allgather(self._summary()))) > 1:
            # Ranks that have worked alone go on from the flows of one, the target's if any has it.
            source = int(np.argmax(comm.allgather(len(known))))
            self._recent, self._start = comm.bcast(self._recent, source), None
        flow = min(self._recent, key=lambda f: _distance(f, target), default=self._rest)
        if np.array_equal(flow.controls, target):
            self._recent.remove(flow)
        else:
            flow = self._from_start(target) or self._continue(flow, target)
        self._recent.append(flow)
        self._state.x.array[:] = flow.state

    def _summary(self) -> tuple[Any, ...]:
        flows = ((flow.controls.tobytes(), flow.tangents is None) for flow in self._recent)
        return self._start is None, *flows

    def _from_start(self, target: Array) -> _Flow | None:
        """The first solution, from that on the other mesh. None if there is none, or it fails."""
        start, self._start = self._start, None
        if start is None:
            return None
        try:
            start._reach(target)
        except SolveError:
            return None
        transfer(start._state, self._state)
        found = self._equations().solve(self._state.x.array, target)
        return None if isinstance(found, str) else _Flow(target, found)

    def _predicted(self, flow: _Flow, controls: Array) -> Array:
        """The state there: along the tangents of `flow`, bent to pass the next nearest solution."""
        if flow.tangents is None:
            return flow.state
        step = (controls - flow.controls)[1:]
        state = flow.state + step @ np.array(flow.tangents)
        others = [other for other in self._recent if other is not flow]
        other = min(others, key=lambda other: _distance(other, controls), default=flow)
        span = (other.controls - flow.controls)[1:]
        # Only where that solution lies on the same line, and not much nearer than the target.
        if 0 < (along := abs(step @ span)) < 2 * span @ span and len(step) == 1:
            bend = other.state - flow.state - span @ np.array(flow.tangents)
            state += (along / (span @ span)) ** 2 * bend
        return state

    def _continue(self, flow: _Flow, target: Array) -> _Flow:
        """Newton's method in stages along the line to `target`, shorter after each failure."""
        origin, done, stage, reason = flow.controls, 0.0, 1.0, ""
        for _ in range(_MOST_STAGES):
            reach = min(done + stage, 1.0)
            controls = target if reach == 1 else origin + reach * (target - origin)
            found = self._equations().solve(self._predicted(flow, controls), controls)
            if not isinstance(found, str):
                flow = _Flow(controls, found)
                if reach == 1:
                    return flow
                done, stage = reach, 1.5 * stage
                continue
            reason, stage = found, (reach - done) / 2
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
            known = [other for other in self._recent if other.tangents is not None]
            near = min(known, key=lambda other: _distance(other, flow.controls), default=flow)
            flow.tangents = self._equations().tangents(flow.state, near.tangents)
        return flow.tangents


def _distance(flow: _Flow, controls: Array) -> float:
    return float(np.abs(flow.controls - controls).sum())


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
