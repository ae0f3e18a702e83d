"""The entry point: every failure becomes one message and an exit code, on all ranks."""

import atexit
import gc
import io
import signal
import sys
import time
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from types import FrameType

from pde_m3c.cli.arguments import make_parser
from pde_m3c.cli.commands import run_check, run_compare, run_estimate
from pde_m3c.errors import InputError, SolveError
from pde_m3c.linalg.faults import agree_on_failure
from pde_m3c.linalg.launch import join, launched_rank
from pde_m3c.linalg.team import is_root

FAILED, BAD_INPUT = 1, 2
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class _Stopped(KeyboardInterrupt):
    """A signal, whose number is the argument."""


def _stop(number: int, _: FrameType | None) -> None:
    for other in _SIGNALS:
        signal.signal(other, signal.SIG_IGN)
    raise _Stopped(number)


def _fail(message: str, code: int) -> int:
    if agree_on_failure(f"pde-m3c: {message}", code):
        print(f"pde-m3c: {message}", file=sys.stderr, flush=True)
    return code


def run_command(argv: list[str] | None) -> int:
    """Its exit code."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # Batch jobs often have no UTF-8.
    atexit.register(gc.freeze)  # Python's last collections would take a third of a second.
    try:
        join()
    except InputError as error:
        if launched_rank() == 0:
            print(f"pde-m3c: error: {error}", file=sys.stderr, flush=True)
        else:
            time.sleep(2)  # The launcher kills rank 0 as soon as another rank ends.
        return BAD_INPUT
    with ExitStack() as stack:
        if not is_root():
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        arguments = make_parser().parse_args(argv)
    handlers = {number: signal.signal(number, _stop) for number in _SIGNALS}
    try:
        return {"check": run_check, "compare": run_compare}.get(arguments.command, run_estimate)(
            arguments
        )
    except (InputError, SolveError, ImportError) as error:
        return _fail(f"error: {error}", BAD_INPUT)
    except (OSError, MemoryError) as error:
        return _fail(f"error: {str(error) or 'out of memory'}", FAILED)
    except _Stopped as stop:
        return _fail("stopped; go on from the last checkpoint with --resume", 128 + stop.args[0])
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
