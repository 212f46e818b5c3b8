"""Call the user's code with a deadline, and say where it went wrong."""

import inspect
import math
import os
import signal
import sysconfig
import threading
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numpy import asarray

TICK_S = 0.25
_OURS = tuple(
    str(Path(__file__).parents[1].with_name(name)) + os.sep for name in ("lqmesh_agent", "lqmesh")
)
_LIBRARIES = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), "<frozen")


class Hangs(BaseException):
    """Not an Exception, so that the user's own handlers do not swallow it."""


FAULTS = (Exception, SystemExit, Hangs)


def explain(error: BaseException) -> str:
    """Say what the user's code raised, and at which of its own lines."""
    frames = [
        f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(_OURS)
    ]
    own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
    shown = own[-1:] or [frame for frame in frames[:1] if "importlib" not in frame.filename]
    place = "".join(f" at {Path(frame.filename).name}:{frame.lineno}" for frame in shown)
    return f"{type(error).__name__}: {error}{place}"


def place_of(function: Any) -> str:
    found = getattr(inspect.unwrap(function), "__code__", None)
    return f" at {Path(found.co_filename).name}:{found.co_firstlineno}" if found else ""


def as_numbers(value: Any, size: int | None, what: str) -> list[float]:
    """Return what the user's code gave as a list, or raise ValueError."""
    if value is None:
        raise ValueError(f"{what} is None")
    numbers: list[float] = asarray(value, float).ravel().tolist()
    if size is not None and len(numbers) != size:
        raise ValueError(f"{what} has {len(numbers)} number(s), but the scenario needs {size}")
    if not math.hypot(*numbers) < 1e100:
        raise ValueError(f"{what} is not finite: {numbers}")
    return numbers


class _Watchdog:
    """Interrupts a call in the main thread. It counts ticks, so a stopped process is not blamed."""

    def __init__(self) -> None:
        self._call: list[float] | None = None
        self._watched: int | None = None
        """The main thread's id, once this process has a thread that watches it."""
        os.register_at_fork(after_in_child=lambda: setattr(self, "_watched", None))

    def call(self, seconds: float, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        if threading.get_ident() != self._watched:
            if threading.current_thread() is not threading.main_thread():
                return function(*arguments)
            self._watched = threading.get_ident()
            signal.signal(signal.SIGVTALRM, self._interrupt)
            threading.Thread(target=self._watch, daemon=True).start()
        self._call = [0.0, seconds]
        try:
            return function(*arguments)
        finally:
            self._call = None

    def _watch(self) -> None:
        while True:
            time.sleep(TICK_S)
            if call := self._call:
                call[0] += TICK_S
                if call[0] > call[1]:
                    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGVTALRM)

    def _interrupt(self, *_: object) -> None:
        if (call := self._call) and call[0] > call[1]:
            raise Hangs(f"no result within {call[1]:g} s")


call = _Watchdog().call
