"""Advection and diffusion of an unknown initial concentration, or of an unknown source."""

from collections.abc import Sequence
from typing import Any

import ufl

from pde_m3c.errors import InputError
from pde_m3c.fem.assembly.forms import constant
from pde_m3c.fem.models.observing import last_time
from pde_m3c.fem.models.transient import TransientModel
from pde_m3c.linalg.arrays import whole_number
from pde_m3c.model.parameter import Parameter, positive_setting


def advection_diffusion(
    space: Any,
    velocity: Any,
    diffusivity: Any,
    sensors: Any,
    *,
    times: Any,
    steps: int = 20,
    bcs: Sequence[Any] = (),
    solver: str = "auto",
    source: Any = None,
    source_times: Any = None,
    initial: Any = None,
    time: Any = None,
) -> TransientModel:
    """∂u/∂t + v·∇u − κ Δu = x with SUPG, and no diffusive flux where `bcs` say nothing.

    Args:
        space: The space of u.
        velocity: v: a UFL vector, such as the `velocity` of `NavierStokes`; or a constant
            vector, as numbers or a `Parameter`.
        diffusivity: κ: a number or a `Parameter`.
        source: By default there is none, and the unknown is u(0). Else the space of x; or
            `Points` or `Integrals`, for a rate at each.
        sensors, times, steps, bcs, solver, source_times, initial, time: As for `TransientModel`.
    """
    mesh = space.mesh
    diffusivity = positive_setting(diffusivity, "forward.diffusivity")
    if isinstance(diffusivity, Parameter) and not diffusivity.positive and diffusivity.start:
        # Without a lower bound it would not be searched in log scale.
        upper = diffusivity.bounds[1] if diffusivity.bounds else 1e6 * diffusivity.start
        diffusivity = Parameter(
            diffusivity.start, (1e-6 * diffusivity.start, upper), diffusivity.prior
        )
    kappa = constant(mesh, "diffusivity", diffusivity)
    if not isinstance(velocity, ufl.core.expr.Expr):
        velocity = constant(mesh, "velocity", velocity)
    if velocity.ufl_shape != (mesh.geometry.dim,):
        raise InputError(f"the velocity has shape {velocity.ufl_shape}, not ({mesh.geometry.dim},)")
    step = constant(mesh, "", last_time(times) / whole_number(steps, "steps"))

    degree = space.ufl_element().degree
    u, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    dx, h = ufl.dx(domain=mesh, degree=2 * degree + 2), ufl.CellDiameter(mesh) / degree
    # Shakib's form of the stabilization time is smooth in v, also where v = 0.
    tau = (4 / step**2 + 4 * ufl.dot(velocity, velocity) / h**2 + (12 * kappa / h**2) ** 2) ** -0.5
    upwind = tau * ufl.dot(velocity, ufl.grad(w))
    advection = ufl.dot(velocity, ufl.grad(u))
    operator = advection * (w + upwind) + kappa * ufl.dot(ufl.grad(u), ufl.grad(w))
    if degree > 1:
        operator -= kappa * ufl.div(ufl.grad(u)) * upwind
    mass = u * (w + upwind) * dx
    if isinstance(source, ufl.FunctionSpace):
        source = ufl.TrialFunction(source) * (w + upwind) * dx
    options = {"times": times, "steps": steps, "bcs": bcs, "solver": solver, "time": time}
    options |= {"source": source, "source_times": source_times, "initial": initial}
    return TransientModel(mass, operator * dx, sensors, **options)
