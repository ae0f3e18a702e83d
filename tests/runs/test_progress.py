"""A bar on a terminal, and plain lines in a log."""

import os
import pty
import re
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import pytest
from cases import Deblurring
from launching import run, run_code

import pde_m3c as m3c
from pde_m3c.linalg import stages

SLOW = """
import time
import pde_m3c as m3c
from cases import Deblurring
from pde_m3c.linalg import stages
from pde_m3c.methods.evaluation.exact import Exact

stages._DELAY, stages._FRAME, stages._SILENCE, evaluate = 0, 0.01, 0.02, Exact.__call__
Exact.__call__ = lambda *arguments: time.sleep(0.08) or evaluate(*arguments)
m3c.estimate(Deblurring(data=30, size=20).problem, progress=print)
"""


def on_terminal(command):
    screen, end = pty.openpty()
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1]), "COLUMNS": "100"}
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=end, stderr=end, env=environment
    ):
        os.close(end)
        output = b""
        with suppress(OSError):  # How a terminal says that it is closed.
            while chunk := os.read(screen, 4096):
                output += chunk
    os.close(screen)
    return output.decode()


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_terminal_gets_a_bar_that_leaves_no_trace(ranks):
    if ranks > 1 and not (mpirun := Path(sys.executable).with_name("mpirun")).exists():
        pytest.skip("no mpirun is installed")
    output = on_terminal([*([mpirun, "-n", "2"] if ranks > 1 else []), sys.executable, "-c", SLOW])
    assert re.search(r"\rsearching for θ: \d+ s \[#+ *\] \d+%, about \d+ s left", output)
    assert "converged" in output and not output.rsplit("\n", 1)[1].split("\r")[-1].strip()


def test_a_log_gets_plain_lines_while_a_step_is_silent():
    output = run_code(SLOW)
    assert re.search(r"^    searching for θ: \d+ s, \d+%, about \d+ s left$", output, re.MULTILINE)
    assert "\r" not in output and "\x1b" not in output


def test_a_users_callback_is_called_from_their_own_thread(monkeypatch):
    monkeypatch.setattr(stages, "_SILENCE", 0)
    heard = {}
    m3c.estimate(
        Deblurring(data=30, size=20).problem,
        progress=lambda x: heard.update({x: threading.current_thread()}),
    )
    assert set(heard.values()) == {threading.current_thread()}
    assert any("the posterior mean" in line for line in heard)


def test_the_version_is_printed_before_anything_heavy_is_imported():
    done = run(["-X", "importtime", "-m", "pde_m3c", "--version"])
    assert done.stdout == f"pde-m3c {m3c.__version__}\n" and "numpy" not in done.stderr
