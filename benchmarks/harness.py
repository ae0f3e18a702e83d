"""Run each measurement in processes of its own, and print tables and verdicts."""

import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

from pde_m3c.linalg.launch import world
from pde_m3c.linalg.team import is_root

_MARK = "measured: "
_missed = []


def measure(job, ranks=1, threads=1, package=None, **arguments):
    """What `job(**arguments)` returns, with the `wall` time and each rank's peak `gigabytes`.

    `package` is a folder with another `pde_m3c` to run it with.
    """
    command = [sys.executable, sys.argv[0], "--job", job.__name__, json.dumps(arguments)]
    if ranks > 1:
        command = [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks), *command]
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    limits["PYTHONDONTWRITEBYTECODE"] = ""  # As in an installed package.
    if package is not None:
        limits["PYTHONPATH"] = str(package)
    started = time.perf_counter()
    done = subprocess.run(
        command, env=os.environ | limits, stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.split(_MARK)[1]) | {"wall": time.perf_counter() - started}


def summary(result):
    """The figures of a `Result`."""
    return {
        "status": result.status.split(":")[0],
        "theta": result.theta,
        "seconds": result.seconds,
        "iterations": len(result.history),
        "evaluations": sum(line["evaluations"] for line in result.history),
        "with_a": result.counts["forward"] + result.counts["adjoint"],
        "with_q": result.counts["prior"],
        "error": result.relative_error,
    }


def row(*cells):
    """A line of a Markdown table."""
    texts = (
        f"{c:,}" if isinstance(c, int) else f"{c:.3g}" if isinstance(c, float) else c for c in cells
    )
    print("| " + " | ".join(texts) + " |", flush=True)


def heading(*names):
    """The top of a Markdown table."""
    print()
    row(*names)
    row(*["---"] * len(names))


def target(what, value, most=None, least=None):
    """Print a figure against its target. A miss makes the exit code 1."""
    met = value <= most if least is None else value >= least
    bound = f"at most {most:,}" if least is None else f"at least {least:,}"
    print(f"{'met   ' if met else 'MISSED'} {what}: {value:,.4g} ({bound})", flush=True)
    if not met:
        _missed.append(what)


def start(main):
    """Run `main`, or the job that `measure` asked this process for."""
    if sys.argv[1:2] != ["--job"]:
        main(*sys.argv[1:])
        sys.exit(bool(_missed))
    found = main.__globals__[sys.argv[2]](**json.loads(sys.argv[3]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    found["gigabytes"] = [peak] if world() is None else world().allgather(peak)
    if is_root():
        print(_MARK + json.dumps(found, default=lambda array: array.tolist()))
