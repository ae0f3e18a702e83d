"""F without Monte Carlo error, from a Cholesky factor of Ψ."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pde_m3c.linalg.arrays import Array, unit_columns
from pde_m3c.linalg.probes import Stream, rademacher
from pde_m3c.linalg.projection import projected
from pde_m3c.linalg.sparse_factor import SparseFactor
from pde_m3c.linalg.whitening import DenseFactor, Whitener
from pde_m3c.methods.evaluation.evaluator import Evaluation, Evaluator, Request
from pde_m3c.methods.evaluation.marginal import Fit
from pde_m3c.methods.evaluation.preconditioners import Recipe, Sparse
from pde_m3c.methods.evaluation.probing import SPARE_PROBES, Probing
from pde_m3c.model.keeping import FACTOR_PRODUCTS, Keeper
from pde_m3c.model.psi import Psi

# Above this many columns, p exact gradients for the Hessian would outweigh the whole search.
_EXACT_HESSIAN_COLUMNS = 20_000


def factor_psi(psi: Psi) -> Whitener:
    """The exact factor of Ψ, sparse where Ψ is."""
    if (matrix := psi.sparse_matrix) is None:
        # With Aᵀ at hand, forming Ψ needs no forward solve, nor its gradient another adjoint one.
        Keeper(psi.operators).keep(psi.forward_values, FACTOR_PRODUCTS * psi.size)
    whole = DenseFactor(psi.dense_matrix()) if matrix is None else SparseFactor(matrix)
    return projected(whole, psi.problem.trend)


def exact_fit(point: Array, psi: Psi, whitener: Whitener) -> Fit:
    """The hyperprior and misfit terms, where `whitener` is the factor of Ψ itself."""
    whitened = whitener.whiten(psi.misfit)
    value = psi.problem.penalty(psi.theta)[0] + float(np.sum(whitened**2)) / 2
    return Fit(point, psi, whitener, whitener.whiten_transpose(whitened), value)


class Exact(Evaluator):
    """Exact evaluations: the columns of Gᵀ are m probes that sum to the trace."""

    def whitener(self, request: Request) -> Whitener:
        return self.kept(request.point, factor_psi)

    def _terms(self, point: Array) -> Array:
        self.evaluations += 1
        psi = self.marginal.psi(point)
        whitener = factor_psi(psi)
        return np.array([exact_fit(point, psi, whitener).value, whitener.logdet / 2])

    def __call__(self, request: Request) -> Evaluation:
        self.evaluations += 1
        point, psi, whitener = (
            request.point,
            self.marginal.psi(request.point),
            self.whitener(request),
        )
        fit = exact_fit(point, psi, whitener)
        if self.marginal.settings.gradient == "fd-objective":
            base = np.array([fit.value, whitener.logdet / 2])
            fit_gradient, trace_gradient = self.marginal.differences(point, self._terms, base).T
        else:
            probes = psi.columns(
                lambda part: whitener.whiten_transpose(unit_columns(psi.size, part)), psi.size
            )
            fit_gradient, traces = self.marginal.gradients(fit, probes)
            trace_gradient = traces.sum(axis=1)
        seed = self.marginal.settings.seed
        spare = whitener.whiten_transpose(
            rademacher(psi.size, seed, Stream.PROBES, range(SPARE_PROBES))
        )
        noise, steps = np.zeros((len(point), len(point))), np.ones(1, dtype=int)
        return Evaluation(
            request,
            fit,
            fit_gradient,
            whitener.logdet / 2,
            trace_gradient,
            0.0,
            noise,
            steps,
            spare,
        )

    def around(self, near: Evaluation) -> Callable[[Array], Evaluation]:
        return lambda point: self(Request(point, 0, point))

    def smooth_gradient(self, near: Evaluation) -> tuple[Callable[[Array], Array], Array]:
        if len(near.fit.point) * near.fit.psi.size > _EXACT_HESSIAN_COLUMNS:
            near = replace(near, request=replace(near.request, recipe=Recipe(Sparse.name)))
            return Probing(self.marginal, majorize=True).smooth_gradient(near)
        return lambda point: self.around(near)(point).gradient, near.gradient
