"""Load DOLFINx, and say what is wrong with one that cannot be used."""

import re

import numpy as np

from pde_m3c.linalg.launch import join, start_petsc

_OLDEST = (0, 11)
_REMEDY = (
    "On Linux x86-64, install this package with its `fem` extra in a new environment: pip install "
    '".[fem]" in its folder. Elsewhere, get fenics-dolfinx from conda-forge or use the '
    "dolfinx/dolfinx image."
)


def load_dolfinx() -> None:
    """Start MPI and PETSc, and import DOLFINx, or raise an `ImportError` that says why not."""
    try:
        start_petsc()
        import dolfinx
    except (ImportError, RuntimeError) as error:
        cause = f"which cannot be loaded ({error})"
    else:
        scalar = np.dtype(dolfinx.default_scalar_type)
        if tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2])) < _OLDEST:
            cause = f"but this is DOLFINx {dolfinx.__version__}"
        elif scalar != np.float64:
            cause = f"built for real numbers in double precision, but this one has {scalar}"
        else:
            return join()
    raise ImportError(f"finite-element problems need DOLFINx 0.11, {cause}. {_REMEDY}")
