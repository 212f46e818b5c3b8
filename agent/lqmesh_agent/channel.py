"""A stream of msgpack maps over a pipe, between a process and the one that started it."""

import os
import select
from contextlib import suppress
from typing import Any

import msgpack

Message = dict[str, Any]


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
