"""Msgpack maps, each behind its length, between a process and the one that started it."""

import os
import select
from contextlib import suppress
from typing import Any

from msgpack import unpackb

from lqmesh_agent.messages.wire import pack

Message = dict[str, Any]

GREETING = b"\n--- lqmesh speaks ---\n"
"""Starts a child's stream, and sets it apart from what a login shell prints."""

# BLAS must start no threads: there may be a thousand processes, and a fork needs there to be none.
SINGLE_THREADED = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


LENGTH_BYTES = 4


def encode(kind: str, **fields: Any) -> bytes:
    body = pack({"kind": kind, **fields})
    return len(body).to_bytes(LENGTH_BYTES) + body


class Decoder:
    """Cuts a stream into its messages.

    msgpack's own Unpacker takes 40 kB. With one for each agent, a supervisor would grow fivefold, and
    each fork would be slower than the last.
    """

    def __init__(self) -> None:
        self._pending = bytearray()

    def feed(self, data: bytes) -> list[Message]:
        """Return the messages that `data` completes."""
        pending, messages = self._pending, []
        pending += data
        while len(pending) >= (end := LENGTH_BYTES + int.from_bytes(pending[:LENGTH_BYTES])):
            messages.append(unpackb(pending[LENGTH_BYTES:end]))
            del pending[:end]
        return messages


class Pipe:
    def __init__(self, read_fd: int, write_fd: int) -> None:
        self._read_fd = read_fd
        self._write_fd = write_fd
        self._decoder = Decoder()

    def fileno(self) -> int:
        return self._read_fd

    def send(self, kind: str, **fields: Any) -> None:
        """Send, unless the other end is gone, which `receive` reports."""
        data = encode(kind, **fields)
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
        return self._decoder.feed(data) if data else None


def take_standard_streams() -> Pipe:
    """Move the standard streams aside for the parent, so that no stray print can reach it."""
    with suppress(OSError):
        os.write(1, GREETING)
    pipe = Pipe(os.dup(0), os.dup(1))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return pipe
