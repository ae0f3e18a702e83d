"""A dense preconditioner for a few thousand data that see fine detail, as rays do."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from pde_m3c.linalg.arrays import Array, column_dots, unit_columns
from pde_m3c.linalg.memory import memory_per_rank
from pde_m3c.linalg.whitening import DenseFactor, Whitener
from pde_m3c.methods.evaluation.coarse import Coarse, prior_slopes
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.evaluation.preconditioners import Work, product_work
from pde_m3c.model.parameter import Values
from pde_m3c.model.psi import Psi

_MODES_PER_DATUM = 11


class Detailed(Coarse):
    """The coarse model, with many finer modes as if they were independent.

    Those are summed once, from a product with Aᵀ for each datum. After that only their size moves.
    """

    name, remembers = "detailed", True

    def __init__(self, marginal: Marginal, size: int, theta: Array) -> None:
        super().__init__(marginal, 0, theta)
        self.sizes, self._rows = [self.size], len(marginal.problem.data)
        self._modes = min(_MODES_PER_DATUM * self._rows, marginal.problem.space.size)

    def applies(self, psi: Psi) -> bool:
        model = psi.problem.prior.coarse_model(1)
        room = 8 * self._rows * (self._modes + 6 * self._rows) < memory_per_rank() / 2
        ordered = model is not None and model.variances is not None and self._modes > 2 * self.size
        return ordered and not psi.forward_values and psi.operators.team.agree(room)

    def work(self, size: int) -> Work:
        rows, (_, product) = float(self._rows), product_work(self._marginal)
        return Work(
            rows * (product / 2 + rows * self._modes), 4 * rows**2 * (rows + size), 8 * rows**2
        )

    @cached_property
    def _detail(self) -> tuple[Array, Array, Callable[[Values], Array]]:
        """A W of the coarse modes; the others' part of Ψ; and the factor on that at any θ."""
        psi, first = Psi(self._marginal.operators, self._theta), self._model.rank
        model = psi.problem.prior.coarse_model(self._modes)
        assert model is not None and model.variances is not None
        variances = model.variances

        def rows(part: slice) -> Array:
            return model.transpose_times(psi.operators.adjoint(unit_columns(psi.size, part), {}))

        def spectrum(values: Values) -> Array:
            return values["std"] ** 2 * variances(values)[first:].clip(0)

        coarse, fine = np.vsplit(psi.columns(rows, psi.size), [first])
        gains = np.einsum(
            "ki,ki,i->k", fine, fine, self._marginal.resolved_noise(psi).diagonal ** -1
        )
        fine *= np.sqrt(spectrum(psi.prior_values))[:, None]
        matrix, last = fine.T @ fine, fine[len(fine) // 2 :]
        # What is finer still counts as independent, and as large as the last half.
        matrix.flat[:: psi.size + 1] += (model.rank < psi.problem.space.size) * column_dots(
            last, last
        )
        gains /= max(gains @ spectrum(psi.prior_values), 1e-300)
        return coarse.T.copy(), matrix, lambda values: gains @ spectrum(values)

    def build(self, psi: Psi, columns: int, like: Whitener | None) -> Whitener:
        image, detail, size = self._detail
        matrix = image @ self._covariance(psi.prior_values) @ image.T
        matrix += size(psi.prior_values) * detail
        matrix += self._marginal.resolved_noise(psi)(np.eye(psi.size))
        # Or rounding could leave a smooth field with little noise without a factor.
        matrix.flat[:: psi.size + 1] *= 1 + 1e-15 * psi.size
        return DenseFactor(matrix)

    def _slopes(self, psi: Psi, whitener: Whitener, white: Array) -> tuple[Array, Array]:
        assert isinstance(whitener, DenseFactor)
        (image, detail, size), count = self._detail, white.shape[1]
        root, noise = whitener.inverse_root(), self._marginal.resolved_noise(psi)
        # The columns of Gᵀ are probes that sum to the trace.
        pulled = np.hstack([root.T @ white, root.T])
        reduced, fine = image.T @ pulled, column_dots(pulled, detail @ pulled)
        forms = np.zeros((psi.problem.size, pulled.shape[1]))
        for name, rows in noise.contract(pulled, pulled).items():
            forms[psi.problem.rows("noise", name)] = rows
        for entry, slope in prior_slopes(psi, partial(self._covariance, keep=False)):
            forms[entry] = column_dots(reduced, slope @ reduced)
        for entry, slope in prior_slopes(psi, size):
            forms[entry] += slope * fine
        return forms[:, :count], forms[:, count:].sum(axis=1)
