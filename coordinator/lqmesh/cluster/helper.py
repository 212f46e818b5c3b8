"""A keeper or an observer, as the process that started it sees it."""

import os
import queue
import subprocess
import sys
import threading
from contextlib import suppress
from typing import IO, Any

from lqmesh_agent.channel import Channel, Message

Inbox = queue.SimpleQueue[tuple["Helper", Message]]

# One BLAS thread for each of a thousand processes is plenty, and a fork must find none.
SINGLE_THREADED = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def python_command(module: str) -> list[str]:
    # -P keeps a user's random.py or zmq.py in the working directory from being imported.
    return [sys.executable, "-P", "-m", module]


class Helper:
    """Puts each message from the process into `inbox`, and a last one of kind "gone"."""

    def __init__(self, command: list[str], inbox: Inbox, log: IO[bytes] | None) -> None:
        self.gone = False
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env=os.environ | SINGLE_THREADED,
            start_new_session=True,  # Ctrl-C reaches the launcher alone, which stops all in order
        )
        assert self._process.stdin
        assert self._process.stdout
        self._stdin, self._stdout = self._process.stdin, self._process.stdout
        self._channel = Channel(self._stdout.fileno(), self._stdin.fileno())
        threading.Thread(target=self._listen, args=[inbox], daemon=True).start()

    @property
    def pid(self) -> int:
        return self._process.pid

    def send(self, kind: str, **fields: Any) -> None:
        if not self._stdin.closed:
            self._channel.send(kind, **fields)

    def release(self) -> None:
        """Close the line, which ends the process unless it has been detached."""
        with suppress(OSError):
            self._stdin.close()

    def close(self, grace_s: float) -> None:
        self.release()
        try:
            self._process.wait(grace_s)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()

    def _listen(self, inbox: Inbox) -> None:
        with self._stdout:
            while (messages := self._channel.receive()) is not None:
                for message in messages:
                    inbox.put((self, message))
        self._process.wait()
        self.gone = True
        inbox.put((self, {"kind": "gone"}))
