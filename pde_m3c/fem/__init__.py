"""Forward models and priors on DOLFINx meshes."""

from pde_m3c.fem.stack import load_dolfinx

load_dolfinx()

from pde_m3c.fem.assembly.forms import constant
from pde_m3c.fem.models.flow import NavierStokes
from pde_m3c.fem.models.pde import SteadyModel
from pde_m3c.fem.models.residual import ResidualModel
from pde_m3c.fem.models.transient import TransientModel, WaveModel
from pde_m3c.fem.models.transport import advection_diffusion
from pde_m3c.fem.priors.matern import Matern
from pde_m3c.fem.sensors.readings import Integrals, Points, Rays
from pde_m3c.linalg.team import mesh_comm

__all__ = [
    "Integrals",
    "Matern",
    "NavierStokes",
    "Points",
    "Rays",
    "ResidualModel",
    "SteadyModel",
    "TransientModel",
    "WaveModel",
    "advection_diffusion",
    "constant",
    "mesh_comm",
]
