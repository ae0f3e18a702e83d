"""Covariates: known columns H whose coefficients have a flat prior, and are integrated out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pde_m3c.errors import InputError
from pde_m3c.linalg.arrays import Array, gappy_vector, real_vector

# A column that is this close to the span of others, beside its own size, is in it.
COLLINEAR = 1e-10


def named_columns(covariates: Any) -> dict[str, Any]:
    """From a dictionary, a DataFrame or a Dataset."""
    is_table = isinstance(covariates, Mapping) or hasattr(covariates, "columns")
    if not is_table or not all(isinstance(name, str) for name in covariates):
        raise InputError('covariates must be a dictionary of columns by name, as {"depth": column}')
    if len(columns := dict(covariates.items())) < len(list(covariates)):
        raise InputError(f"two of the covariates {list(covariates)} have the same name")
    return columns


def covariate_columns(
    covariates: dict[str, Any], kept: np.ndarray, rows: str = "the data"
) -> Array:
    """H, for the `kept` rows. One number stands for a constant column."""
    matrix = np.empty((np.sum(kept), len(covariates)))
    for column, (name, values) in zip(matrix.T, covariates.items(), strict=True):
        values = gappy_vector(values, what := f"the covariate {name!r}")
        if len(values) not in (1, len(kept)):
            raise InputError(f"{what} has shape {values.shape}, but {rows} {kept.shape}")
        column[:] = real_vector(np.where(kept, values, 0), what)[kept]
    return matrix


def require_independent(names: list[str], matrix: Array) -> None:
    """Refuse covariates whose coefficients the data cannot tell apart."""
    if matrix.shape[1] >= len(matrix) > 0:
        raise InputError(f"{len(names)} covariates leave nothing of {len(matrix)} data")
    sizes = np.linalg.norm(matrix, axis=0)
    if not sizes.all():
        raise InputError(f"the covariate {names[np.argmin(sizes)]!r} is zero for every datum")
    upper = np.linalg.qr(matrix / sizes, mode="r")
    for last in np.flatnonzero(np.abs(np.diag(upper)) < COLLINEAR)[:1]:
        weights = np.abs(np.linalg.solve(upper[:last, :last], upper[:last, last]))
        others = [repr(names[k]) for k in np.flatnonzero(weights > 1e-6 * weights.max())]
        raise InputError(
            f"the covariates are collinear: {names[last]!r} is a combination of "
            f"{', '.join(others[:6])}{', …' * (len(others) > 6)}; leave one out"
        )


def detrended(columns: Array, matrix: Array, weights: Array) -> Array:
    """What a weighted least-squares fit by the covariates leaves of each column."""
    if not matrix.size:
        return columns
    root = np.sqrt(weights)[:, None]
    units = np.maximum(np.linalg.norm(root * matrix, axis=0), 1e-300)
    return columns - matrix / units @ np.linalg.lstsq(root * matrix / units, root * columns)[0]
