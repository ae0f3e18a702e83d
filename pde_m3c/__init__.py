"""Noise, prior and model parameters of inverse problems, by marginal MAP.

Finite-element models and priors are in `pde_m3c.fem`.
"""

from pde_m3c.errors import InputError, SolveError
from pde_m3c.grid.lattice import Grid
from pde_m3c.grid.matern import GridMatern
from pde_m3c.grid.registration import register
from pde_m3c.grid.sampling import point_matrix, ray_matrix
from pde_m3c.grid.warps import SuperResolution
from pde_m3c.mesh_files import read_mesh
from pde_m3c.methods.bounds import Regularity, lanczos_steps, slq_probes
from pde_m3c.methods.checks import check
from pde_m3c.methods.inspection import majorant, objective, psi_matrix
from pde_m3c.methods.posterior.comparison import compare
from pde_m3c.methods.posterior.result import Result
from pde_m3c.model.forward import ForwardModel
from pde_m3c.model.hyperpriors import Exponential, Gamma, Gaussian, LogNormal
from pde_m3c.model.noise import Noise
from pde_m3c.model.nonlinear import NonlinearModel
from pde_m3c.model.parameter import Parameter
from pde_m3c.model.point_matern import PointMatern
from pde_m3c.model.positive import Positive
from pde_m3c.model.prior import Prior, White
from pde_m3c.model.problem import Problem
from pde_m3c.model.space_time import SpaceTime
from pde_m3c.model.stack import Stack
from pde_m3c.model.sums import Sum
from pde_m3c.runs.estimate import estimate
from pde_m3c.storage.results import load
from pde_m3c.version import __version__ as __version__

__all__ = [
    "Exponential",
    "ForwardModel",
    "Gamma",
    "Gaussian",
    "Grid",
    "GridMatern",
    "InputError",
    "LogNormal",
    "Noise",
    "NonlinearModel",
    "Parameter",
    "PointMatern",
    "Positive",
    "Prior",
    "Problem",
    "Regularity",
    "Result",
    "SolveError",
    "SpaceTime",
    "Stack",
    "Sum",
    "SuperResolution",
    "White",
    "check",
    "compare",
    "estimate",
    "lanczos_steps",
    "load",
    "majorant",
    "objective",
    "point_matrix",
    "psi_matrix",
    "ray_matrix",
    "read_mesh",
    "register",
    "slq_probes",
]
