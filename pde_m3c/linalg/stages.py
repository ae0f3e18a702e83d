"""What a run is doing and how far it has got: a bar on a terminal, and plain lines in a log."""

import os
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field

import psutil

type Progress = Callable[[str], None]

# In seconds: before a bar appears, between its frames, and of silence before a line in a log.
_DELAY, _FRAME, _SILENCE = 1.5, 0.2, 10.0
_BAR = 20
_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun", "srun")


@dataclass(eq=False)
class _Stage:
    name: str
    started: float = field(default_factory=time.monotonic)
    share: float = 0.0
    reported: float = 0.0

    def reach(self, share: float) -> None:
        self.reported = time.monotonic()
        self.share = min(max(share, self.share), 1.0)

    def seconds_left(self) -> float:
        """At the pace so far. It counts down between reports."""
        whole = (self.reported - self.started) / self.share
        return max(self.started + whole - time.monotonic(), 0.0)


class _Display:
    """Shows the innermost stage. Lines go to `progress`, with the bar out of their way."""

    def __init__(self, progress: Progress | None, terminal: bool) -> None:
        self.stages: list[_Stage] = []
        self._progress, self._terminal, self._lock = progress, terminal, threading.RLock()
        self._begun = self._spoke = time.monotonic()
        self._drawn, self._framed = 0, 0.0

    def _describe(self, bar: bool) -> str:
        stages = list(self.stages)
        named = [stage for stage in stages if stage.name][-1]
        text = f"{named.name}: {_clock(time.monotonic() - named.started)}"
        # A stage that cannot say how far it is may be in a pass over columns that can.
        known = next((x for x in stages[stages.index(named) :] if x.share > 0), None)
        if known is None:
            return text
        filled = round(_BAR * known.share)
        text += f" [{'#' * filled:<{_BAR}}] " if bar else ", "
        text += f"{known.share:.0%}{' of this pass' * (known is not named)}"
        return f"{text}, about {_clock(known.seconds_left())} left"

    def _draw(self, text: str) -> None:
        text = text[: shutil.get_terminal_size().columns - 1]
        if text or self._drawn:
            sys.stderr.write(f"\r{text:<{self._drawn}}" + "\r" * (not text))
            sys.stderr.flush()
        self._drawn = len(text)

    def say(self, text: str) -> None:
        with self._lock:
            self._draw("")
            if text and self._progress is not None:
                self._spoke = time.monotonic()
                self._progress(text)

    def refresh(self) -> None:
        with self._lock:
            now = time.monotonic()
            if not any(stage.name for stage in list(self.stages)):
                return
            if self._terminal and now > max(self._begun + _DELAY, self._framed + _FRAME / 2):
                self._framed = now
                self._draw(self._describe(bar=True))
            elif not self._terminal and now > self._spoke + _SILENCE:
                self.say(f"    {self._describe(bar=False)}")

    def change(self, stages: list[_Stage]) -> None:
        with self._lock:
            self.stages = stages


_current: ContextVar[_Display | None] = ContextVar("display", default=None)


def _clock(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"


def on_terminal() -> bool:
    """Whether standard error is one. Under a launcher it is a pipe, and the launcher's counts."""
    with suppress(AttributeError, OSError, ValueError, psutil.Error):
        if os.isatty(number := sys.stderr.fileno()) or number != 2:
            return os.isatty(number)
        for parent in psutil.Process().parents()[:3]:
            if parent.name().startswith(_LAUNCHERS):
                return os.readlink(f"/proc/{parent.pid}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    return False


@contextmanager
def shown(progress: Progress | None, *, wanted: bool, from_any_thread: bool) -> Iterator[Progress]:
    """Show the stages inside, if that is `wanted`. It gives what to send other lines through.

    Unless `progress` may be called `from_any_thread`, a log gets a line only between two steps.
    """
    if not wanted:
        yield lambda _: None
        return
    display, over = _Display(progress, terminal := on_terminal()), threading.Event()

    def watch() -> None:
        with suppress(OSError):  # A closed pipe is for the main thread to find.
            while not over.wait(_FRAME):
                display.refresh()

    token, thread = _current.set(display), threading.Thread(target=watch, daemon=True)
    if terminal or from_any_thread:
        thread.start()
    try:
        yield display.say
    finally:
        _current.reset(token)
        over.set()
        display.change([])
        display.say("")


@contextmanager
def stage(name: str) -> Iterator[_Stage]:
    """A part of the work. One with an empty `name` is a pass inside another."""
    own = _Stage(name)
    if (display := _current.get()) is None:
        yield own
        return
    before = display.stages
    display.change([*before, own])
    try:
        yield own
    finally:
        display.change(before)


def reached(share: float) -> None:
    """Say how much of the innermost stage with a name is done."""
    stages = display.stages if (display := _current.get()) else []
    for own in [x for x in stages if x.name][-1:]:
        own.reach(share)


def each[T, R](task: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """A pass over the `items`, which take about the same time."""
    results: list[R] = []
    with stage("") as own:
        for item in items:
            results.append(task(item))
            own.reach(len(results) / len(items) * (len(items) > 1))
            if display := _current.get():
                display.refresh()
    return results
