"""Write a journal, from which `lqmesh.observer` copies the rows into the recording.

The open rows are mapped from its file, so they outlive a kill.
"""

import fcntl
import mmap
import os
from collections.abc import Callable
from contextlib import suppress
from zlib import crc32

from lqmesh_agent.journal import format as layout
from lqmesh_agent.journal.format import FRAMING, HEADER, ROWS_AT, SEGMENTS, Header
from lqmesh_agent.messages import wire
from lqmesh_agent.messages.rows import OpenRows

MIN_BYTES, MAX_BYTES, HOST_BYTES = 1 << 20, 1 << 26, 1 << 30


def capacity_for(agents_on_host: int) -> int:
    return max(MIN_BYTES, min(MAX_BYTES, HOST_BYTES // max(1, agents_on_host)))


class JournalWriter:
    """Never raises and never syncs. What cannot be written shows as a gap in the recording."""

    def __init__(self, path: str, state_size: int, extra_size: int, capacity: int) -> None:
        self.path = path
        self.problem: str | None = None
        """Why there is no file, if there is none."""
        self._draft = f"{path}.draft"
        self._descriptor = -1
        self.rows = OpenRows(state_size, extra_size, self._map)
        segment_bytes, sizes = capacity // (SEGMENTS - 1), (state_size, extra_size)
        self._header = Header(0, 0, segment_bytes, len(self._memory), *sizes, layout.boot_id())
        self._head = self._segment_end = 0

    def _map(self, size: int) -> memoryview:
        try:
            self._descriptor = os.open(self._draft, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
            fcntl.flock(self._descriptor, fcntl.LOCK_EX)  # the kernel frees it at the agent's end
            # On a full disk, touching a mapped page that has no space would kill the process.
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(self._descriptor, 0, ROWS_AT + size)
            else:
                os.write(self._descriptor, bytes(ROWS_AT + size))
            self._memory = mmap.mmap(self._descriptor, ROWS_AT + size)
        except (OSError, ValueError) as error:
            self.problem, self._memory = str(error), mmap.mmap(-1, ROWS_AT + size)
        return memoryview(self._memory)[ROWS_AT:]

    def begin(self, introduce: Callable[[], wire.Introduction]) -> None:
        """Write the first Introduction, and only then let readers see the file."""
        self._introduce = introduce
        # A segment must hold an Introduction and a change of weights, with all their matrices.
        least = 8 * len(wire.encode(b"", introduce())) + 2 * len(self._memory)
        self._header = self._header._replace(segment_bytes=max(self._header.segment_bytes, least))
        self._memory[: HEADER.size] = HEADER.pack(*self._header)
        self._begin_segment()
        with suppress(OSError):
            if self.problem:
                os.unlink(self._draft)
            else:
                os.rename(self._draft, self.path)

    def append(self, record: wire.Record) -> None:
        body = wire.encode(b"", record)
        if self._head + 2 * FRAMING.size + len(body) > self._segment_end:
            self._begin_segment()
        self._write(body)

    def _begin_segment(self) -> None:
        if self._head:
            self._head = self._header.next_segment(self._head - 1)
        self._segment_end = self._header.next_segment(self._head)
        self._write(wire.encode(b"", self._introduce()))

    def _write(self, body: bytes) -> None:
        # The zeros after a record end its segment, until the next record takes their place.
        data = FRAMING.pack(len(body), crc32(body)) + body + bytes(FRAMING.size)
        with suppress(OSError):
            fits = self._head + len(data) <= self._segment_end
            if fits and os.pwrite(self._descriptor, data, self._header.offset(self._head)) == len(
                data
            ):
                self._head += len(data) - FRAMING.size
                self._memory[layout.HEAD_AT : layout.HEAD_AT + 8] = self._head.to_bytes(8, "little")
                return
        self._segment_end = 0  # after a lost record, a reader needs a new Introduction

    def close(self) -> None:
        self.rows.memory.release()
        self._memory.close()
        if self._descriptor >= 0:
            os.close(self._descriptor)
            self._descriptor = -1
