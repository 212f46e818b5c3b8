"""Call the user's code with a deadline, and say where it went wrong."""

import inspect
import os
import signal
import sysconfig
import threading
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lqmesh_agent.arrays import Floats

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


def as_vector(value: Any, size: int | None, what: str) -> Floats:
    """Return what the user's code gave as a vector, or raise ValueError."""
    if value is None:
        raise ValueError(f"{what} is None")
    vector = np.array(value, dtype=float).ravel()
    if size is not None and len(vector) != size:
        raise ValueError(f"{what} has {len(vector)} number(s), but the scenario needs {size}")
    if not np.abs(vector).max(initial=0) < 1e100:
        raise ValueError(f"{what} is not finite: {vector.tolist()}")
    return vector


class _Watchdog:
    """Interrupts a call in the main thread. It counts ticks, so a stopped process is not blamed."""

    def __init__(self) -> None:
        self._call: list[float] | None = None
        self._pid = 0

    def call(self, seconds: float, function: Callable[..., Any], *arguments: Any) -> Any:
        if threading.current_thread() is not threading.main_thread():
            return function(*arguments)
        if self._pid != os.getpid():
            self._pid = os.getpid()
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
