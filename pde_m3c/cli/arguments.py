"""The commands and their flags."""

import argparse
from collections.abc import Callable
from inspect import signature
from pathlib import Path
from typing import Any

from pde_m3c.methods.settings import GRADIENTS, METHODS, SOLVERS
from pde_m3c.problems.advection_diffusion import advection_diffusion
from pde_m3c.problems.example import Example
from pde_m3c.problems.seismic import seismic
from pde_m3c.problems.super_resolution import super_resolution
from pde_m3c.version import __version__

# Each demo, with the help of each flag. The types and the defaults are those of its arguments.
DEMOS: dict[str, tuple[Callable[..., Example], str, dict[str, str]]] = {
    "advection-diffusion": (
        advection_diffusion,
        "a contaminant source under an uncertain flow",
        {
            "mesh": "cells along each side",
            "sensors": "sensors along each side",
            "forces": "body forces with unknown amplitudes",
            "steps": "time steps",
            "diffusivity": "the diffusivity",
            "plot_objective": "also draw the exact F with the iterates on it (slow)",
        },
    ),
    "seismic": (
        seismic,
        "travel-time tomography with unknown noise, std and length",
        {
            "size": "unknowns along each side",
            "sources": "sources",
            "receivers": "receivers",
            "prior": "the Matérn prior on a grid, or on a mesh",
        },
    ),
    "super-resolution": (
        super_resolution,
        "a sharp image from blurry frames with unknown warps",
        {
            "size": "pixels along each side of the sharp image",
            "frames": "warped frames, beside the reference frame",
            "factor": "sharp pixels along each side of a blurry one",
            "image": "a photograph of your own",
        },
    ),
}
SETTINGS = (
    "method",
    "gradient",
    "solver",
    "probes",
    "seed",
    "max_iterations",
    "inner_iterations",
    "samples",
    "widen",
    "starts",
    "scan",
)
_SPECIAL: dict[str, dict[str, Any]] = {
    "plot_objective": {"action": "store_true"},
    "prior": {"choices": ("fft", "spde")},
    "image": {"type": Path, "metavar": "FILE"},
}


def _add_mesh_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ranks-per-mesh",
        type=int,
        default=1,
        metavar="K",
        help="split each mesh over K ranks (default 1)",
    )
    parser.add_argument(
        "--linear-solver",
        choices=("auto", "direct", "iterative"),
        default="auto",
        help="for PDE solves; auto is direct while the factors fit in memory",
    )


def _add_run_flags(parser: argparse.ArgumentParser, method: str) -> None:
    add = parser.add_argument
    add("--method", choices=METHODS, default=method, help=f"default {method}")
    add("--gradient", choices=GRADIENTS, help="default analytic")
    add("--solver", choices=SOLVERS, help="for solves with Ψ: block PCG (default) or PETSc KSP")
    add("--probes", type=int, metavar="N", help="random probes; m3c adds more if it needs them")
    add("--seed", type=int, default=0, metavar="N", help="for the probes, and a demo's noise")
    add("--max-iterations", type=int, metavar="N", help="outer iterations (default 200)")
    add("--inner-iterations", type=int, metavar="N", help="the inner cap of m3c-plain (default 5)")
    add("--samples", type=int, metavar="N", help="draws for the pointwise std (default 500)")
    add("--widen", action="store_true", help="include the uncertainty of θ in the pointwise std")
    add("--starts", type=int, metavar="N", help="searches from different starts (default 1)")
    add("--scan", type=int, metavar="N", help="points across a forward parameter's bounds (32)")
    add("--out", type=Path, metavar="DIR", help="default results/<name of the demo or file>")
    add("--resume", action="store_true", help="go on from the checkpoint in the output folder")
    add("--overwrite", action="store_true", help="replace an earlier run in the output folder")
    add("--quiet", action="store_true", help="print only errors and warnings")
    _add_mesh_flags(parser)


def make_parser() -> argparse.ArgumentParser:
    """The parser of `pde-m3c`."""
    parser = argparse.ArgumentParser(
        prog="pde-m3c",
        description="Estimate the noise, prior and model parameters of an inverse problem.",
        epilog="Exit status: 0 converged, 2 bad input, 3 not converged (with results).",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pde-m3c {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demos = commands.add_parser("demo", help="solve a problem of the paper")
    names = demos.add_subparsers(dest="name", required=True)
    for name, (build, summary, flags) in DEMOS.items():
        demo = names.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        for flag, text in flags.items():
            default = signature(build).parameters[flag].default
            kind = _SPECIAL.get(flag, {"type": type(default), "metavar": "N"})
            text += f" (default {default})" if default else ""
            demo.add_argument("--" + flag.replace("_", "-"), default=default, help=text, **kind)
        _add_run_flags(demo, "m3c")
    run = commands.add_parser("run", help="solve the problem in a file", allow_abbrev=False)
    check = commands.add_parser(
        "check", help="test its adjoints and derivatives", allow_abbrev=False
    )
    for command in (run, check):
        command.add_argument("file", type=Path, metavar="PROBLEM.toml")
    _add_run_flags(run, "auto")
    _add_mesh_flags(check)
    compare = commands.add_parser("compare", help="compare results by evidence", allow_abbrev=False)
    compare.add_argument("folders", type=Path, nargs="+", metavar="DIR")
    return parser
