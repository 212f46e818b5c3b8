"""Lines for the log."""

import os
import sys
import time
from contextlib import suppress
from typing import TextIO


def printable(text: str) -> str:
    """Escape control characters, so that an id cannot drive a terminal or forge a log line."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def log(line: str) -> None:
    notify(f"{time.strftime('%H:%M:%S')} {line}")


def notify(line: str) -> None:
    """Write to standard error. A line that cannot be written must not end a run."""
    try:
        if sys.stderr:
            print(line, file=sys.stderr, flush=True)
    except OSError:
        silence(sys.stderr)


def silence(stream: TextIO) -> None:
    """Send a broken stream to the null device, or Python would fail to flush it at its exit."""
    with suppress(OSError, ValueError), open(os.devnull, "w") as null:
        os.dup2(null.fileno(), stream.fileno())
