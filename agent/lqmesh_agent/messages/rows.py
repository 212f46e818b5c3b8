"""The rows that are not yet in a batch, laid out in memory that outlives their agent.

A row is little-endian float64: the state, the reference, the lateness, the extras, and last its
step plus one. That mark is written last, so a row that a kill cuts short is not taken as whole.
"""

from collections.abc import Callable
from math import nan
from struct import Struct, pack
from typing import Any, NamedTuple

from lqmesh_agent.messages import wire

BATCH_VALUES = 512
_TALLY = Struct("<QQQQ")


def row_width(state_size: int, extra_size: int) -> int:
    return 2 * state_size + extra_size + 2


class Tally(NamedTuple):
    has_rows: bool
    first_step: int
    batched_step: int
    """The step after the rows that are in batches."""
    inexact: int
    """How many samples were stale, and how many other doubts of exactness there were."""


class OpenRows:
    """Holds the tally, the row of the last sample sent, and whole rows."""

    def __init__(self, state_size: int, extra_size: int, memory: Callable[[int], Any]) -> None:
        """`memory` returns a buffer of the size that it is given."""
        self.capacity = max(1, BATCH_VALUES // state_size)
        self._row = row = Struct(f"<{row_width(state_size, extra_size)}d")
        self.row_bytes, self.start = row.size, _TALLY.size + row.size
        self._size = self.start + self.capacity * row.size
        self.memory = memory(self._size)
        self._no_reference = [nan] * state_size
        self._scalar = state_size == 1
        self._plain = self._scalar and not extra_size
        self._pack = row.pack_into

    def put(
        self, at: int, step: int, state: Any, reference: Any, lateness_s: float, extras: Any
    ) -> None:
        if self._plain:
            self._pack(self.memory, at, state, reference, lateness_s, step + 1)
        elif self._scalar:
            self._pack(self.memory, at, state, reference, lateness_s, *extras, step + 1)
        else:
            self._pack(self.memory, at, *state, *reference, lateness_s, *extras or (), step + 1)

    def put_published(self, step: int, state: Any, extras: Any) -> None:
        """Keep a row with no reference, which is the agent's last if it takes no further step."""
        if self._plain:
            self._pack(self.memory, _TALLY.size, state, nan, nan, step + 1)
        else:
            reference = nan if self._scalar else self._no_reference
            self.put(_TALLY.size, step, state, reference, nan, extras)

    @property
    def tally(self) -> Tally:
        return Tally(*_TALLY.unpack_from(self.memory))

    def update_tally(self, **changes: Any) -> None:
        # A slice is copied in one piece, while `pack_into` first clears its target.
        self.memory[: _TALLY.size] = _TALLY.pack(*self.tally._replace(**changes))

    def batch(self, at: int, count: int) -> wire.RowBatch:
        return wire.RowBatch(
            self._step_at(at), bytes(self.memory[at : at + count * self.row_bytes])
        )

    def remainder(self) -> tuple[list[wire.RowBatch], wire.End]:
        """Return the rows of an agent that has ended, which are in no batch, and its End."""
        tally, first = self.tally, self._step_at(self.start)
        batches: list[wire.RowBatch] = []
        stop = max(tally.batched_step, tally.first_step)
        if first >= stop:
            places = range(self.start, self._size, self.row_bytes)
            count = sum(self._step_at(at) == first + i for i, at in enumerate(places))
            batches, stop = [self.batch(self.start, count)], first + count
        if (published := self._step_at(_TALLY.size)) >= stop:
            batches, stop = [*batches, self.batch(_TALLY.size, 1)], published + 1
        return batches, wire.End(tally.first_step if tally.has_rows else None, stop)

    def _step_at(self, at: int) -> int:
        return int(self._row.unpack_from(self.memory, at)[-1]) - 1


def pack_numbers(numbers: list[float] | None) -> bytes | None:
    return None if numbers is None else pack(f"<{len(numbers)}d", *numbers)
