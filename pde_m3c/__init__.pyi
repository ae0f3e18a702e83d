from .errors import InputError, SolveError
from .grid.blur import Blur
from .grid.lattice import Grid
from .grid.matern import GridMatern
from .grid.registration import register
from .grid.sampling import point_matrix, ray_matrix
from .grid.warps import SuperResolution
from .mesh_files import read_mesh
from .methods.bounds import Regularity, lanczos_steps, slq_probes
from .methods.checks import check
from .methods.inspection import majorant, objective, psi_matrix
from .methods.posterior.comparison import compare
from .methods.posterior.result import Result
from .model.forward import ForwardModel
from .model.hyperpriors import Exponential, Gamma, Gaussian, LogNormal
from .model.noise import Noise
from .model.nonlinear import NonlinearModel
from .model.parameter import Parameter
from .model.point_matern import PointMatern
from .model.positive import Positive
from .model.prior import Prior, White
from .model.problem import Problem
from .model.space_time import SpaceTime
from .model.stack import Stack
from .model.sums import Sum
from .plots.results import plot
from .runs.estimate import estimate
from .storage.results import load
from .version import __version__ as __version__

__all__ = [
    "Blur",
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
    "plot",
    "point_matrix",
    "psi_matrix",
    "ray_matrix",
    "read_mesh",
    "register",
    "slq_probes",
]
