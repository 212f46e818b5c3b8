"""Signals as something to poll: pyzmq retries an interrupted wait, so a flag would go unseen."""

import os
import signal
from contextlib import suppress


class StopSignals:
    def __init__(self) -> None:
        self._read_fd, write_fd = os.pipe()
        os.set_blocking(self._read_fd, False)
        os.set_blocking(write_fd, False)
        signal.set_wakeup_fd(write_fd, warn_on_full_buffer=False)
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, lambda *_: None)

    def fileno(self) -> int:
        return self._read_fd

    def received(self) -> bool:
        with suppress(BlockingIOError):
            return any(n in (signal.SIGINT, signal.SIGTERM) for n in os.read(self._read_fd, 64))
        return False
