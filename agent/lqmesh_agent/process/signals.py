"""Stop signals as a descriptor to poll. A flag would not do: pyzmq retries an interrupted wait."""

import os
import signal
from contextlib import suppress
from typing import Self

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def handled_signals() -> list[signal.Signals]:
    """Return the stop signals, less a hang-up that the user has chosen to ignore, as by nohup."""
    ignores_hang_up = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return [n for n in STOP_SIGNALS if not (n == signal.SIGHUP and ignores_hang_up)]


class StopSignals:
    def __init__(self) -> None:
        self._read_fd, self._write_fd = os.pipe()
        os.set_blocking(self._read_fd, False)
        os.set_blocking(self._write_fd, False)

    @classmethod
    def of_process(cls) -> Self:
        """Take over the process's own signals, which only its main thread may do."""
        signals = cls.of_fork()
        for number in handled_signals():
            signal.signal(number, lambda *_: None)
        return signals

    @classmethod
    def of_fork(cls) -> Self:
        """Take over the signals in the child of a process that had taken over its own."""
        signals = cls()
        signal.set_wakeup_fd(signals._write_fd, warn_on_full_buffer=False)
        return signals

    def fileno(self) -> int:
        return self._read_fd

    def send(self) -> None:
        os.write(self._write_fd, bytes([signal.SIGTERM]))

    def received(self) -> bool:
        with suppress(BlockingIOError):
            return any(number in STOP_SIGNALS for number in os.read(self._read_fd, 64))
        return False

    def close(self) -> None:
        os.close(self._read_fd)
        os.close(self._write_fd)
