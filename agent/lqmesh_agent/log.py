"""Lines for the log."""

import sys
import time
from contextlib import suppress


def printable(text: str) -> str:
    """Escape control characters, so that an id cannot drive a terminal or forge a log line."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def log(line: str) -> None:
    with suppress(OSError):
        print(time.strftime("%H:%M:%S"), line, file=sys.stderr, flush=True)
