"""A preconditioner from a coarse model of the prior, and the control variate that it gives."""

from functools import cached_property

import numpy as np
from scipy import linalg

from pde_m3c.linalg.arrays import Array, column_dots
from pde_m3c.linalg.probes import Stream, gaussian, rademacher
from pde_m3c.linalg.sketch import LowRank
from pde_m3c.linalg.whitening import Whitener
from pde_m3c.methods.evaluation.marginal import Marginal
from pde_m3c.methods.evaluation.preconditioners import Preconditioner
from pde_m3c.model.parameter import Values, neighbours, same_values
from pde_m3c.model.prior import CoarseModel
from pde_m3c.model.psi import Psi

_RANK = 400


class Coarse(Preconditioner):
    """P = (A W) std² K (A W)ᵀ + floor · R, from a coarse model K of the prior's correlation."""

    follows = True

    def __init__(self, marginal: Marginal) -> None:
        super().__init__(marginal)
        self._kept: tuple[Values | None, Array] = None, np.empty(0)
        self._correlation: tuple[Values | None, Array] = None, np.empty(0)
        self._last_factors: tuple[Array, Array, Array, Array] | None = None
        self._seen: tuple[Whitener, Array] | None = None

    @cached_property
    def _model(self) -> CoarseModel | None:
        return self._marginal.problem.prior.coarse_model(min(_RANK, self._most_rank))

    def applies(self, psi: Psi) -> bool:
        return self._model is not None

    def _image(self, psi: Psi) -> Array:
        """A W, which is kept for as long as A is."""
        model = self._model
        assert model is not None
        if not psi.operators.team.all(same_values(self._kept[0], psi.forward_values)):
            image = psi.columns(lambda part: psi.forward(model.basis(part)), model.rank)
            self._kept = psi.forward_values, image
        return self._kept[1]

    def _covariance(self, values: Values) -> Array:
        """std² K. The last K is kept, since the std and the noise often move without it."""
        assert self._model is not None
        names = self._marginal.problem.covariance_parameters.keys() - {"std"}
        if not same_values(self._correlation[0], shape := {k: values[k] for k in names}):
            self._correlation = shape, self._model.correlation(values)
        return values["std"] ** 2 * self._correlation[1]

    def _factors(self, psi: Psi) -> tuple[Array, Array]:
        """Those of a QR factorization of N A W. They are kept while only N's size changes."""
        noise, image = self._marginal.resolved_noise(psi).whitener, self._image(psi)
        mark = noise.whiten(gaussian(psi.size, 0, Stream.CHECK, range(1)))
        mark /= (size := np.linalg.norm(mark))
        known = self._last_factors
        if known is None or known[0] is not image or not np.allclose(mark, known[1], 1e-13, 0):
            basis, upper = linalg.qr(noise.whiten(image), mode="economic", check_finite=False)
            known = self._last_factors = image, mark, basis, upper / size
        return known[2], size * known[3]

    def build(self, psi: Psi, columns: int, like: Whitener | None) -> Whitener:
        noise = self._marginal.resolved_noise(psi).whitener
        basis, upper = self._factors(psi)
        reduced = upper @ self._covariance(psi.prior_values) @ upper.T
        signal, rotation = linalg.eigh(reduced, driver="evd", check_finite=False)
        signal, vectors = signal[::-1].clip(0), basis @ (rotation := rotation[:, ::-1].copy())
        # One product measures what the model leaves out, which then counts as noise.
        probe = rademacher(psi.size, 0, Stream.SKETCH, range(1))
        leading = vectors[:, : psi.size // 2]
        probe -= leading @ (leading.T @ probe)
        scaled = noise.whiten_transpose(probe)
        left_out = column_dots(scaled, psi.signal(scaled))[0]
        left_out -= signal @ (vectors.T @ probe[:, 0]) ** 2
        floor = 1 + max(left_out, 0) / np.sum(probe**2)
        whitener = LowRank(noise, vectors, signal + floor, floor)
        self._seen = whitener, rotation.T @ upper / np.sqrt(signal + floor)[:, None]
        return whitener

    def control(self, psi: Psi, whitener: Whitener, probes: Array) -> Array:
        """yᵀ(∂P/∂θ)y − trace(P⁻¹ ∂P/∂θ) for y = Gᵀw.

        It has mean zero, and follows the noise of the same estimate for Ψ as closely as P follows
        Ψ. The floor and A are held fixed in ∂P/∂θ.
        """
        problem, whitened = psi.problem, whitener.whiten_transpose(probes)
        result = np.zeros((problem.size, probes.shape[1]))
        if problem.noise.parameters:
            noise, (share, deficit) = self._marginal.resolved_noise(psi), whitener.beside_noise()
            traces, lost = noise.logdet_slopes(), noise.contract(deficit, deficit)
            for name, rows in noise.contract(whitened, whitened).items():
                expected = share * traces[name] - lost[name].sum(axis=1)
                result[problem.rows("noise", name)] = rows - expected[:, None]
        image, values = self._image(psi), psi.prior_values
        # G A W, or where `build` has just given it, the same in the basis of P's eigenvectors.
        half = self._seen[1] if self._seen and self._seen[0] is whitener else whitener.whiten(image)
        reduced, expected = image.T @ whitened, half.T @ half
        for name, parameter in problem.covariance_parameters.items():
            for entry, row in enumerate(result[problem.rows("prior", name)]):
                relative = problem.must_be_positive(f"prior.{name}")
                ends = neighbours(parameter, values[name], entry, 1e-4, relative=relative)
                below, above = (self._covariance({**values, name: end}) for end in ends)
                slope = (above - below) / np.sum(ends[1] - ends[0])
                row[:] = column_dots(reduced, slope @ reduced) - np.sum(expected * slope)
        return result
