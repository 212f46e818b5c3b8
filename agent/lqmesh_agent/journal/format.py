"""The layout of a journal: a header, the open rows, and a ring of segments.

Records follow each other in a segment, each behind its length and checksum. A position counts
bytes since the journal began. Each segment starts with an Introduction, so that a reader who has
fallen behind the ring can go on from the oldest segment that is left.
"""

import functools
from pathlib import Path
from struct import Struct
from typing import NamedTuple

SUFFIX = ".journal"
SEGMENTS = 9
"""One more than a reader can rely on, since the writer may be overwriting the oldest."""
FRAMING = Struct("<II")
HEADER = Struct("<QQQQQQ40s")
HEAD_AT, RELEASED_AT = 0, 8
ROWS_AT = 128


class Header(NamedTuple):
    head: int
    """The position after the last whole record."""
    released: int
    """When an observer had recorded all of it, in seconds since 1970, or 0."""
    segment_bytes: int
    ring_at: int
    state_size: int
    extra_size: int
    boot: bytes

    def offset(self, position: int) -> int:
        return self.ring_at + position % (SEGMENTS * self.segment_bytes)

    def next_segment(self, position: int) -> int:
        return (position // self.segment_bytes + 1) * self.segment_bytes


def path_of(folder: Path, incarnation: int) -> str:
    """Return text, since building a Path makes each forked agent copy some thirty pages."""
    return f"{folder}/{incarnation}{SUFFIX}"


@functools.cache
def boot_id() -> bytes:
    """Name this start of the host. A restart may have lost the end of each journal."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_bytes()[:40].ljust(40)
    except OSError:
        return bytes(40)
