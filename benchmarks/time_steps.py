"""How one evaluation's time and memory grow with the number of time steps, on one rank."""

import time

import numpy as np
from harness import heading, measure, row, start, target

import pde_m3c as m3c
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.settings import Settings
from pde_m3c.model.box import make_box
from pde_m3c.model.operators import Operators

STEPS = (100, 400, 1600)


def evaluation(steps):
    """A product with Ψ and the gradient for eight probes, which is what an evaluation repeats.

    The unknown is a field with a frame at every step, and the diffusivity is estimated too.
    """
    import ufl

    from pde_m3c import fem
    from pde_m3c.fem.meshes import lagrange_space, rectangle

    space, free = lagrange_space(rectangle(fem.mesh_comm(), 0, 1, 24)), m3c.Parameter
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    kappa = fem.constant(space.mesh, "diffusivity", free(0.01, (1e-3, 1)))
    mass, operator = u * v * ufl.dx, kappa * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    generator, times = np.random.default_rng(0), np.linspace(0, 1, steps + 1)
    options = {"times": times[1:], "steps": steps, "source": mass}
    model = fem.TransientModel(mass, operator, generator.random((10, 2)), **options)
    in_space = fem.Matern(space, nu=1, std=free(1.0), length=free(0.2))
    prior = m3c.SpaceTime(in_space, times, time_scale=free(0.1))
    probes = generator.standard_normal((model.shape[0], 8))
    operators = Operators(m3c.Problem(probes[:, 0], model, prior, m3c.Noise(free(0.1))))
    marginal = Marginal(operators, make_box(operators), Settings())
    psi = marginal.psi(marginal.box.start)
    psi.prepare_gradient()
    started = time.perf_counter()
    psi(probes)
    middle = time.perf_counter()
    psi.contract(probes)
    return {"product": middle - started, "gradient": time.perf_counter() - middle}


def main():
    heading("steps", "product (s)", "gradient (s)", "GB")
    seconds = []
    for steps in STEPS:
        run = measure(evaluation, steps=steps)
        row(steps, run["product"], run["gradient"], *run["gigabytes"])
        seconds.append(run["product"] + run["gradient"])
    power = np.polyfit(np.log(STEPS), np.log(seconds), 1)[0]
    target("the power of the steps that the time grows with", power, most=1.2)


start(main)
