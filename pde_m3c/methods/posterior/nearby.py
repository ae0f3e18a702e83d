"""Predictions of point values from nearby data alone, whose errors have a known variance.

Such an error is that of the best prediction plus an independent rest. Draws then have to find only
the rest's share, which is small, and not the whole variance.
"""

import numpy as np
from scipy import sparse

from pde_m3c.linalg.arrays import Array
from pde_m3c.linalg.local.neighbours import Surroundings
from pde_m3c.linalg.local.regressions import Regressions
from pde_m3c.model.psi import Psi
from pde_m3c.model.readings import Readings

_TARGETS_AT_ONCE = 10_000


class Nearby:
    """For the targets among `readings`, which follow the data.

    Attributes:
        weights: On the data, a sparse row for each target.
        variance: Of the errors.
    """

    def __init__(self, psi: Psi, readings: Readings) -> None:
        self._psi, self._readings = psi, readings
        positions = readings.positions(psi.prior_values)
        self._surroundings = Surroundings(positions, psi.size)
        parts = psi.operators.team.share(self._regress, len(positions) - psi.size, _TARGETS_AT_ONCE)
        weights, variances = zip(*parts, strict=True)
        self.weights, self.variance = sparse.vstack(weights, "csr"), np.concatenate(variances)

    def _regress(self, part: slice) -> tuple[sparse.csr_array, Array]:
        psi, targets = self._psi, np.arange(part.start, part.stop) + self._psi.size
        sets = np.c_[self._surroundings.of(targets), targets]
        used = np.unique(sets[sets >= 0])
        sets = np.where(sets < 0, -1, np.searchsorted(used, sets)).astype(np.int32)
        regressions, data = Regressions(sets, len(used)), len(used) - len(targets)
        left, right = regressions.left, regressions.right
        entries = self._readings.between(left, right, used)(psi.prior_values, keep=False)
        noisy = np.flatnonzero(left < data)
        entries[noisy] += psi.noise.entries(used[left[noisy]], used[right[noisy]])
        # A target that the prior fixes has no error, and would have no pivot.
        fixed = (left == right) & (entries <= 0)
        entries[fixed] = 1
        rows = regressions.rows(entries)
        std = 1 / rows[:, data:].diagonal()
        weights = sparse.csr_array(rows[:, :data] * -std[:, None])
        std[left[fixed & (left >= data)] - data] = 0
        arrays = weights.data, used[weights.indices], weights.indptr
        return sparse.csr_array(arrays, shape=(len(targets), psi.size)), std**2
