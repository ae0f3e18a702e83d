"""Whole jobs beside the first release, which this checks out and runs in turn with this tree.

Arguments: the names of the jobs to run. "cube-262144" runs only if it is named.
"""

import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from harness import heading, measure, row, start, target
from jobs import TRANSPORT, cube, cube_data, demo, many_sensors, transport

RELEASE = "214aaba"
# The job, its ranks and arguments, which seconds count, the repeats, and the least speed-up.
JOBS = {
    "transport": (transport, 1, {}, "job", 2, 15),
    "advection-diffusion": (demo, 2, {"name": "advection-diffusion"}, "wall", 2, 3),
    "50 × 50 sensors": (many_sensors, 2, {}, "seconds", 2, 3),
    "seismic": (demo, 2, {"name": "seismic"}, "wall", 3, 2.5),
    "super-resolution": (demo, 2, {"name": "super-resolution"}, "wall", 2, 2.5),
    "cube-64000": (cube, 2, {"cells": 39}, "wall", 1, 3),
    "cube-262144": (cube, 2, {"cells": 63}, "wall", 1, 3),
}


def check_out(folder):
    command = ["git", "-C", str(Path(__file__).parents[1]), "archive", RELEASE, "pde_m3c"]
    archive = subprocess.run(command, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def warm_up(job, package):
    """Compile the forms and the kernels, with the smallest job of the kind."""
    if job is cube:
        measure(cube, package=package, cells=18, clean=measure(cube_data, cells=8)["clean"])
    elif job is not transport:
        small = ["--mesh", "8", "--sensors", "3"]
        measure(demo, package=package, name="advection-diffusion", flags=small)


def disagreement(old, new):
    """The largest change of θ and the typical one of the mean, in stds; and that of the std."""
    theta = max(
        np.max(np.abs(np.subtract(new["theta"][name], value)) / old["theta_std"][name])
        for name, value in old["theta"].items()
    )
    if "std" not in old:
        return theta, np.nan, np.nan
    changes = (np.subtract(new[key], old[key]) / old["std"] for key in ("mean", "std"))
    return theta, *(np.sqrt(np.mean(change**2)) for change in changes)


def compare(name, package):
    """Print a row, and return its targets. Of the repeats, the quickest counts on both sides."""
    job, ranks, arguments, key, repeats, least = JOBS[name]
    if job is cube:
        arguments = arguments | {"clean": measure(cube_data, ranks=2)["clean"]}
    for side in (package, None):
        warm_up(job, side)
    pairs = [
        [measure(job, ranks, package=side, **arguments) for side in (None, package)]
        for _ in range(repeats)
    ]
    new, old = (min(runs, key=lambda run: run[key]) for runs in zip(*pairs, strict=True))
    memory, changes = [sum(run["gigabytes"]) for run in (old, new)], disagreement(old, new)
    counts = f"{new['with_a']:,} and {new['with_q']:,}"
    row(name, new["status"], old[key], new[key], old[key] / new[key], *memory, counts, *changes)
    limits = [(f"{name}: minutes", new[key] / 60, 20), (f"{name}: GB", memory[1], 8)]
    return limits * (name == "cube-262144") + [
        (f"{name}: speed-up", old[key] / new[key], None, least),
        (f"{name}: memory over the release's", memory[1] / memory[0], 2),
        (f"{name}: change of θ and of the mean, in stds", np.nanmax(changes[:2]), 1),
    ]


def second_rank(diffusivity):
    flags = ["--diffusivity", str(diffusivity)]
    walls = [
        [measure(demo, ranks, name="advection-diffusion", flags=flags)["wall"] for ranks in (1, 2)]
        for _ in range(2)
    ]
    one, two = np.min(walls, axis=0)
    row(diffusivity, one, two, one / two)
    return f"1 rank / 2 ranks at diffusivity {diffusivity}", one / two, None, 1.6


def main(*names):
    names, targets = list(names or [*list(JOBS)[:-1], "ranks"]), []
    if "transport" in names and not TRANSPORT.exists():
        print(f"transport is left out: there is no {TRANSPORT}")
        names.remove("transport")
    columns = [
        "before (s)",
        "now (s)",
        "speed-up",
        "before (GB)",
        "now (GB)",
        "products with A and Q",
    ]
    heading("job", "status", *columns, "θ", "mean", "std")
    with tempfile.TemporaryDirectory() as package:
        check_out(package)
        for name in [name for name in names if name != "ranks"]:
            targets += compare(name, package)
    if "ranks" in names:
        heading("diffusivity", "1 rank (s)", "2 ranks (s)", "speed-up")
        targets += [second_rank(0.003), second_rank(0.01)]
    print()
    for arguments in targets:
        target(*arguments)


start(main)
