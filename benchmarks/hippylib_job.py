"""hIPPYlib's side of `beside_hippylib.py`: the mean and the pointwise std, with θ given.

It runs in hIPPYlib's own Python, reads its problem from the standard input, and prints the answers.
"""

import json
import sys
import time

import dolfin
import hippylib as hp
import numpy as np


def solve(cells, sensors, data, variance, std, length, rank, solver):
    space = dolfin.FunctionSpace(dolfin.UnitSquareMesh(cells, cells), "Lagrange", 1)
    walls = dolfin.DirichletBC(space, dolfin.Constant(0), "on_boundary")

    def residual(u, source, v):
        return (dolfin.dot(dolfin.grad(u), dolfin.grad(v)) - source * v) * dolfin.dx

    pde = hp.PDEVariationalProblem([space] * 3, residual, walls, walls, is_fwd_linear=True)
    misfit = hp.DiscreteStateObservation(hp.assemblePointwiseObservation(space, np.array(sensors)))
    misfit.d.set_local(np.array(data))
    misfit.d.apply("")
    misfit.noise_variance = variance
    # Its range is twice our length.
    gamma, delta = hp.BiLaplacianComputeCoefficients(std**2, 2 * length, 2)
    prior = hp.BiLaplacianPrior(space, gamma, delta, robin_bc=True, solver_type=solver)
    model = hp.Model(pde, prior, misfit)

    point, gradient = model.generate_vector(), model.generate_vector(hp.PARAMETER)
    model.solveFwd(point[hp.STATE], point)
    model.solveAdj(point[hp.ADJOINT], point)
    model.evalGradientParameter(point, gradient)
    model.setPointForHessianEvaluations(point, gauss_newton_approx=True)

    sketch = hp.MultiVector(gradient, rank + 20)
    hp.parRandom.normal(1.0, sketch)
    misfit_hessian = hp.ReducedHessian(model, misfit_only=True)
    values, vectors = hp.doublePassG(misfit_hessian, prior.R, prior.Rsolver, sketch, rank)
    posterior = hp.GaussianLRPosterior(prior, values, vectors)

    # The problem is linear, so one Newton step ends at the mean.
    newton, mean = hp.CGSolverSteihaug(), model.generate_vector(hp.PARAMETER)
    newton.set_operator(hp.ReducedHessian(model))
    newton.set_preconditioner(posterior.Hlr)
    newton.parameters["print_level"], newton.parameters["rel_tolerance"] = -1, 1e-6
    newton.solve(mean, -gradient)
    variances = posterior.pointwise_variance(method="Randomized", r=200)[0]
    vertices = dolfin.vertex_to_dof_map(space)
    return {
        "points": space.mesh().coordinates(),
        "mean": mean.get_local()[vertices],
        "std": np.sqrt(variances.get_local()[vertices].clip(0)),
    }


if __name__ == "__main__":
    problem, started = json.load(sys.stdin), time.perf_counter()
    found = solve(**problem) | {"job": time.perf_counter() - started}
    print("measured: " + json.dumps(found, default=np.ndarray.tolist))
