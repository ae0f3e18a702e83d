"""End every rank when one fails, and say why once."""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any

_PATIENCE_SECONDS = 3.0
_channel: Any = None


def watch(comm: Any) -> None:
    """From now on an uncaught exception on a rank of `comm` ends them all. Collective."""
    global _channel
    _channel = comm.Dup()
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        if agree_on_failure("".join(traceback.format_exception(error))):
            previous(kind, error, trace)

    sys.excepthook = hook


def agree_on_failure(message: str, exit_code: int = 1) -> bool:
    """Announce that this rank failed, and wait a moment for the others to do the same.

    If they all do, the run can end in order, and the call returns True on the one rank that
    should report. Otherwise some rank is busy or blocked: the lowest failed rank prints
    `message` and aborts the run.
    """
    if _channel is None:
        return True
    others = set(range(_channel.size)) - {_channel.rank}
    sends = [_channel.isend(None, dest=rank) for rank in others]
    failed: set[int] = set()
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while failed != others and time.monotonic() < deadline:
        for rank in others - failed:
            if _channel.iprobe(source=rank):
                _channel.recv(source=rank)
                failed.add(rank)
        time.sleep(0.005)
    if failed == others:
        for send in sends:
            send.wait()
        return bool(_channel.rank == 0)
    if any(rank < _channel.rank for rank in failed):
        time.sleep(_PATIENCE_SECONDS + 2)  # The lower rank aborts within this time.
    print(f"{message.rstrip()}\n(on rank {_channel.rank})", file=sys.stderr, flush=True)
    time.sleep(0.2)  # The launcher drops output that it has not yet forwarded.
    _channel.Abort(exit_code)
    return False


@contextmanager
def together() -> Iterator[None]:
    """Let an exception out only if every rank raised one, so that catching it cannot hang."""
    try:
        yield
    except Exception as error:
        agree_on_failure("".join(traceback.format_exception(error)))
        raise
