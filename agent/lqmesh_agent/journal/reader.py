"""Read the journals in a folder from the positions that an observer asks for."""

import fcntl
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from zlib import crc32

from lqmesh_agent.journal import format as layout
from lqmesh_agent.journal.format import FRAMING, HEADER, ROWS_AT, SEGMENTS, SUFFIX, Header
from lqmesh_agent.messages import wire
from lqmesh_agent.messages.rows import OpenRows

SHIPMENT_BYTES, PART_BYTES = 1 << 22, 1 << 16
KEEP_RELEASED_S = 60
"""How long a journal stays for other observers, once the cluster's own has recorded it."""


class JournalReader:
    def __init__(self, path: str | Path) -> None:
        self._descriptor = os.open(path, os.O_RDWR)
        # The lock comes first: only after the agent's end does the header say all.
        self.ended = True
        try:
            fcntl.flock(self._descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            self.ended = False
        self.header = self._read_header()

    def __enter__(self) -> "JournalReader":
        return self

    def __exit__(self, *_: object) -> None:
        os.close(self._descriptor)

    def _read(self, at: int, size: int) -> bytes:
        """A power cut may have shortened the file, so what is not there reads as zeros."""
        return os.pread(self._descriptor, size, at).ljust(size, b"\0")

    def _read_header(self) -> Header:
        return Header(*HEADER.unpack(self._read(0, HEADER.size)))

    def open_rows(self) -> OpenRows:
        sizes = self.header.state_size or 1, self.header.extra_size
        return OpenRows(*sizes, lambda size: self._read(ROWS_AT, size))

    def release(self) -> None:
        os.pwrite(self._descriptor, int(time.time()).to_bytes(8, "little"), layout.RELEASED_AT)

    def records(self, position: int, budget: int) -> tuple[list[bytes], int]:
        """Return about `budget` bytes of records, and the position after them."""
        header, records = self.header, []
        start = position = max(position, self._oldest(header))
        while position < header.head and position - start < budget:
            size, checksum = FRAMING.unpack(self._read(header.offset(position), FRAMING.size))
            end = position + FRAMING.size + size
            fits = size > 0 and end <= header.next_segment(position)
            body = self._read(header.offset(position) + FRAMING.size, size) if fits else b""
            if fits and crc32(body) == checksum:
                records.append(body)
                position = end
            else:
                position = header.next_segment(position)
        if records and start < self._oldest(self._read_header()):
            return [], start  # the writer overwrote them while they were read
        if self.ended and position >= header.head:
            # After a restart of the host, the mapped rows may be older than the agent's last.
            intact = header.boot == layout.boot_id()
            batches, last = self.open_rows().remainder() if intact else ([], wire.End(None, None))
            records += [*(wire.encode(b"", batch) for batch in batches), wire.encode(b"", last)]
        return records, min(position, max(start, header.head))

    @staticmethod
    def _oldest(header: Header) -> int:
        size = header.segment_bytes or 1
        return max(0, (header.head - 1) // size - (SEGMENTS - 2)) * size


def incarnations_in(folder: Path) -> list[int]:
    with suppress(OSError):
        stems = (name.removesuffix(SUFFIX) for name in os.listdir(folder) if name.endswith(SUFFIX))
        return [int(stem) for stem in stems if stem.isdigit()]
    return []


def ship(folder: Path, fetch: wire.Fetch, incarnations: Iterable[int]) -> wire.Shipment:
    """Answer a request from the journals of some incarnations, where the folder has them."""
    positions, wanted = dict(fetch.positions), list(incarnations)
    budget = max(PART_BYTES, SHIPMENT_BYTES // max(1, len(wanted)))
    parts, present, more = [], [], False
    for incarnation in wanted:
        path, position = layout.path_of(folder, incarnation), positions.get(incarnation, 0)
        with suppress(OSError), JournalReader(path) as journal:
            present.append(incarnation)
            if position is not None:
                records, following = journal.records(position, budget)
                if records or following != position:
                    parts.append([incarnation, position, following, records])
                more |= following < journal.header.head
            elif fetch.releases and not journal.header.released:
                journal.release()
            elif journal.ended and 0 < journal.header.released < time.time() - KEEP_RELEASED_S:
                Path(path).unlink()
    return wire.Shipment(parts, present, more)


def all_released(folder: Path) -> bool:
    for incarnation in incarnations_in(folder):
        with suppress(OSError), JournalReader(layout.path_of(folder, incarnation)) as journal:
            if not journal.header.released:
                return False
    return True
