"""What each command does."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from inspect import signature
from pathlib import Path

import numpy as np

from pde_m3c.cli.arguments import DEMOS, SETTINGS
from pde_m3c.linalg.stages import Progress, stage
from pde_m3c.linalg.team import is_root
from pde_m3c.methods.checks import check
from pde_m3c.methods.posterior.comparison import compare
from pde_m3c.methods.posterior.result import Result
from pde_m3c.methods.settings import Settings
from pde_m3c.problem_files.problem import read_problem
from pde_m3c.problems.example import Example
from pde_m3c.runs.estimate import run
from pde_m3c.runs.output import write_folder
from pde_m3c.runs.progress import watched
from pde_m3c.storage.folder import claimed
from pde_m3c.storage.results import load

NOT_CONVERGED = 3


@stage("setting up the problem")
def _example(arguments: Namespace, say: Progress) -> Example:
    if arguments.command == "demo":
        build = DEMOS[arguments.name][0]
        return build(**{name: getattr(arguments, name) for name in signature(build).parameters})
    return Example(
        read_problem(arguments.file, arguments.ranks_per_mesh, arguments.linear_solver, say), {}, {}
    )


def run_check(arguments: Namespace) -> int:
    """`check`."""
    with watched(print) as say, stage("testing the operators"):
        say("\n".join(map(str, check(_example(arguments, say).problem))))
    return 0


def run_compare(arguments: Namespace) -> int:
    """`compare`."""
    with watched(print) as say:
        say(str(compare({folder: load(folder) for folder in arguments.folders})))
    return 0


def run_estimate(arguments: Namespace) -> int:
    """`demo` and `run`."""
    name = arguments.name if arguments.command == "demo" else arguments.file.stem
    folder = arguments.out or Path("results") / name
    given = {key: value for key in SETTINGS if (value := getattr(arguments, key)) is not None}
    Settings(**given)  # A bad option is refused before anything is built.
    claim = claimed(folder, resume=arguments.resume, overwrite=arguments.overwrite)
    with claim as earlier, watched(None if arguments.quiet else print) as say:
        say(f"setting up {name}")
        example = _example(arguments, say)
        settings = Settings(**example.options | given)
        journal, result = run(example.problem, settings, folder, earlier, say)
        write_folder(journal, result, arguments.overwrite, say, example.extras)
        say("\n".join([*_against_truth(result, example), f"results are in {folder}"]))
    if arguments.quiet and is_root():
        for warning in result.warnings:
            print(f"Warning: {warning}", file=sys.stderr)
    if not result.converged and is_root():
        print(f"pde-m3c: not converged: {result.status}", file=sys.stderr)
    return 0 if result.converged else NOT_CONVERGED


def _against_truth(result: Result, example: Example) -> Iterator[str]:
    for name, true in example.true_theta.items():
        if np.ndim(true) == 0:
            yield f"the true {name} is {true:.5g}"
        else:
            error = np.linalg.norm(result.theta[name] - true) / np.linalg.norm(true)
            yield f"{name} has a relative error of {error:.2g}"
