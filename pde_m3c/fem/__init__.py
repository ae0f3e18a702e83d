"""Forward models and priors on DOLFINx meshes."""

from pde_m3c.fem.stack import load_dolfinx

load_dolfinx()

from pde_m3c.fem.assembly.forms import constant
from pde_m3c.fem.models.flow import NavierStokes
from pde_m3c.fem.models.pde import SteadyModel, TransientModel
from pde_m3c.fem.models.transport import advection_diffusion
from pde_m3c.fem.priors.matern import Matern
from pde_m3c.fem.sensors.readings import Points, Rays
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
