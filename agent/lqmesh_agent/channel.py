"""A stream of msgpack maps over a pipe, between a process and the one that started it."""

import os
import select
import subprocess
import sys
from contextlib import suppress
from typing import IO, Any

import msgpack

Message = dict[str, Any]

GREETING = b"\n--- lqmesh speaks ---\n"
"""Starts a child's stream, and sets it apart from what a login shell prints."""

# One BLAS thread for each of a thousand processes is plenty, and a fork must find none.
SINGLE_THREADED = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


class Channel:
    def __init__(self, read_fd: int, write_fd: int) -> None:
        self._read_fd = read_fd
        self._write_fd = write_fd
        self._unpacker = msgpack.Unpacker(read_size=4096)

    def fileno(self) -> int:
        return self._read_fd

    def send(self, kind: str, **fields: Any) -> None:
        """Send, unless the other end is gone, which `receive` reports."""
        data = memoryview(msgpack.packb({"kind": kind, **fields}))
        with suppress(OSError):
            while data:
                data = data[os.write(self._write_fd, data) :]

    def offer(self, kind: str, **fields: Any) -> None:
        """Send a short message only if that cannot block on a stopped reader."""
        poll = select.poll()
        poll.register(self._write_fd, select.POLLOUT)
        if poll.poll(0):
            self.send(kind, **fields)

    def receive(self) -> list[Message] | None:
        """Read once, and return the whole messages so far, or None at the end of the stream."""
        try:
            data = os.read(self._read_fd, 1 << 16)
        except OSError:
            data = b""
        if not data:
            return None
        self._unpacker.feed(data)
        return list(self._unpacker)


def python_command(module: str) -> list[str]:
    # -P keeps a user's random.py or zmq.py in the working directory from being imported.
    return [sys.executable, "-P", "-m", module]


def start_process(
    command: list[str], log: IO[bytes] | int | None = None
) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=log,
        env=os.environ | SINGLE_THREADED,
        start_new_session=True,  # Ctrl-C reaches the launcher alone, which stops all in order
    )


def parent_channel() -> Channel:
    """Move the standard streams aside for the parent, so that no stray print can reach it."""
    with suppress(OSError):
        os.write(1, GREETING)
    channel = Channel(os.dup(0), os.dup(1))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return channel
