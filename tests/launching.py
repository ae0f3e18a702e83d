"""Run Python or the command line in processes of their own, on one rank or several."""

import os
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def pinned(mpirun, ranks):
    """Neighbours on different cores. On one core each waits out the other's spinning."""
    if ranks <= 2 or not Path(mpirun).with_name("mpiexec.hydra").exists():
        return []
    cores = sorted(os.sched_getaffinity(0))
    return ["-bind-to", "user:" + ",".join(str(cores[k % len(cores)]) for k in range(ranks))]


def start(arguments, ranks=1, environment=None, cwd=None):
    """Start `python arguments` in its own process group."""
    command = [sys.executable, *map(str, arguments)]
    if ranks > 1:
        mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")
        if mpirun is None:
            pytest.skip("no mpirun is installed")
        command = [mpirun, *pinned(mpirun, ranks), "-n", str(ranks), *command]
    variables = {**os.environ, "PYTHONPATH": str(ROOT / "tests"), **(environment or {})}
    return subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=variables,
        cwd=cwd,
        start_new_session=True,
    )


def run(arguments, ranks=1, timeout=240, **options):
    """Run to the end; a hang is a failure and leaves no process behind."""
    process = start(arguments, ranks, **options)
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        pytest.fail(f"no end after {timeout} s:\n" + "".join(process.communicate()))
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def run_code(code, ranks=1, **options):
    """The output of a script that has to succeed."""
    done = run(["-c", textwrap.dedent(code)], ranks, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def shared_file(name):
    """A reference file from outside the project; the test is skipped without it."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the reference file {name} is not in ../shared/data")
    return path
