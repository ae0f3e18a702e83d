"""hIPPYlib's side of `beside_hippylib.py`: the mean and the pointwise std, with θ given.

It runs in hIPPYlib's own Python, reads its problem from the standard input, and prints the answers.
"""

import json
import sys
import time

import dolfin
import hippylib as hp
import numpy as np


def inverse_problem(pde, prior, sensors, data, variance):
    rows = hp.assemblePointwiseObservation(pde.Vh[hp.STATE], np.array(sensors))
    misfit = hp.DiscreteStateObservation(rows)
    misfit.d.set_local(np.array(data))
    misfit.d.apply("")
    misfit.noise_variance = variance
    return hp.Model(pde, prior, misfit)


def laplace(model, point, rank):
    model.setPointForHessianEvaluations(point, gauss_newton_approx=True)
    sketch, prior = hp.MultiVector(point[hp.PARAMETER], rank + 20), model.prior
    hp.parRandom.normal(1.0, sketch)
    misfit_hessian = hp.ReducedHessian(model, misfit_only=True)
    values, vectors = hp.doublePassG(misfit_hessian, prior.R, prior.Rsolver, sketch, rank)
    return hp.GaussianLRPosterior(prior, values, vectors)


def answers(space, mean, posterior):
    variances = posterior.pointwise_variance(method="Randomized", r=200)[0]
    vertices = dolfin.vertex_to_dof_map(space)
    return {
        "points": space.mesh().coordinates(),
        "mean": mean.get_local()[vertices],
        "std": np.sqrt(variances.get_local()[vertices].clip(0)),
    }


def coefficient(cells, sensors, data, variance, solver):
    mesh = dolfin.UnitSquareMesh(cells, cells)
    states, space = (dolfin.FunctionSpace(mesh, "Lagrange", degree) for degree in (2, 1))
    ends = [
        dolfin.DirichletBC(states, dolfin.Expression(value, degree=1), "near(x[1] * (1 - x[1]), 0)")
        for value in ("x[1]", "0")
    ]

    def residual(u, x, v):
        flux = dolfin.exp(x) * dolfin.dot(dolfin.grad(u), dolfin.grad(v))
        return (flux - dolfin.Constant(0) * v) * dolfin.dx  # It needs a right-hand side.

    pde = hp.PDEVariationalProblem([states, space, states], residual, *ends, is_fwd_linear=True)
    turned = dolfin.Constant([[1.25, 0.75], [0.75, 1.25]])
    prior = hp.BiLaplacianPrior(space, 0.1, 0.5, turned, robin_bc=True, solver_type=solver)
    model = inverse_problem(pde, prior, sensors, data, variance)
    newton = hp.ReducedSpaceNewtonCG(model)
    newton.parameters["print_level"] = -1
    point = newton.solve([None, prior.mean.copy(), None])
    return answers(space, point[hp.PARAMETER], laplace(model, point, len(data)))


def source(cells, sensors, data, variance, std, length, rank, solver):
    space = dolfin.FunctionSpace(dolfin.UnitSquareMesh(cells, cells), "Lagrange", 1)
    walls = dolfin.DirichletBC(space, dolfin.Constant(0), "on_boundary")

    def residual(u, source, v):
        return (dolfin.dot(dolfin.grad(u), dolfin.grad(v)) - source * v) * dolfin.dx

    pde = hp.PDEVariationalProblem([space] * 3, residual, walls, walls, is_fwd_linear=True)
    # Its range is twice our length.
    gamma, delta = hp.BiLaplacianComputeCoefficients(std**2, 2 * length, 2)
    prior = hp.BiLaplacianPrior(space, gamma, delta, robin_bc=True, solver_type=solver)
    model = inverse_problem(pde, prior, sensors, data, variance)

    point, gradient = model.generate_vector(), model.generate_vector(hp.PARAMETER)
    model.solveFwd(point[hp.STATE], point)
    model.solveAdj(point[hp.ADJOINT], point)
    model.evalGradientParameter(point, gradient)
    posterior = laplace(model, point, rank)

    # The problem is linear, so one Newton step ends at the mean.
    newton, mean = hp.CGSolverSteihaug(), model.generate_vector(hp.PARAMETER)
    newton.set_operator(hp.ReducedHessian(model))
    newton.set_preconditioner(posterior.Hlr)
    newton.parameters["print_level"], newton.parameters["rel_tolerance"] = -1, 1e-6
    newton.solve(mean, -gradient)
    return answers(space, mean, posterior)


if __name__ == "__main__":
    problem, started = json.load(sys.stdin), time.perf_counter()
    found = {"source": source, "coefficient": coefficient}[sys.argv[1]](**problem)
    found["job"] = time.perf_counter() - started
    print("measured: " + json.dumps(found, default=np.ndarray.tolist))
