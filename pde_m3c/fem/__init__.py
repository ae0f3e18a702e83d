"""Forward models and priors on DOLFINx meshes."""

from pde_m3c.linalg.launch import join, start_mpi

try:
    start_mpi()
    import dolfinx  # noqa: F401

    join()
except (ImportError, RuntimeError) as error:
    raise ImportError(
        f"finite-element problems need DOLFINx 0.11, which cannot be loaded ({error}). On Linux "
        'x86-64, install this package with its `fem` extra: pip install ".[fem]" in its folder. '
        "Elsewhere, get fenics-dolfinx from conda-forge or use the dolfinx/dolfinx image."
    ) from None

from pde_m3c.fem.flow import NavierStokes
from pde_m3c.fem.forms import constant
from pde_m3c.fem.matern import Matern
from pde_m3c.fem.models import SteadyModel, TransientModel
from pde_m3c.fem.sensors import Points, Rays
from pde_m3c.fem.transport import advection_diffusion
from pde_m3c.linalg.team import mesh_comm

__all__ = [
    "Matern",
    "NavierStokes",
    "Points",
    "Rays",
    "SteadyModel",
    "TransientModel",
    "advection_diffusion",
    "constant",
    "mesh_comm",
]
