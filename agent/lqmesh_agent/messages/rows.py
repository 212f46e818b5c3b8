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
_PUBLISHED_AT = _TALLY.size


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
        self.count = 0
        """How many whole rows this writer has added since the last batch."""
        self._capacity = max(1, BATCH_VALUES // state_size)
        self._row = row = Struct(f"<{row_width(state_size, extra_size)}d")
        self.row_bytes, self._start = row.size, _PUBLISHED_AT + row.size
        self._size = self._start + self._capacity * row.size
        self.memory = memory(self._size)
        self._scalar = state_size == 1
        self._no_reference = nan if self._scalar else [nan] * state_size
        self._plain = self._scalar and not extra_size
        self._pack = row.pack_into
        """Each step calls this through a local name, which is quicker than as an attribute."""

    def add(self, step: int, state: Any, reference: Any, lateness_s: float, extras: Any) -> bool:
        """Keep a whole row, and say whether the rows now fill a batch."""
        pack_into, at = self._pack, self._start + self.count * self.row_bytes
        if self._plain:
            pack_into(self.memory, at, state, reference, lateness_s, step + 1)
        else:
            self._put(at, step, state, reference, lateness_s, extras)
        self.count += 1
        return self.count == self._capacity

    def put_published(self, step: int, state: Any, extras: Any) -> None:
        """Keep a row with no reference, which is the agent's last if it takes no further step.

        Call this before the sample is sent.
        """
        pack_into = self._pack
        if self._plain:
            pack_into(self.memory, _PUBLISHED_AT, state, nan, nan, step + 1)
        else:
            self._put(_PUBLISHED_AT, step, state, self._no_reference, nan, extras)

    def _put(
        self, at: int, step: int, state: Any, reference: Any, lateness_s: float, extras: Any
    ) -> None:
        if self._scalar:
            self._pack(self.memory, at, state, reference, lateness_s, *extras, step + 1)
        else:
            self._pack(self.memory, at, *state, *reference, lateness_s, *extras or (), step + 1)

    def hand_over(self, write: Callable[[wire.RowBatch], None]) -> None:
        """Have the whole rows written as a batch, and only then mark them as written."""
        write(batch := self._batch(self._start, self.count))
        self.update_tally(batched_step=batch.first_step + self.count)
        self.count = 0

    @property
    def tally(self) -> Tally:
        has_rows, *numbers = _TALLY.unpack_from(self.memory)
        return Tally(bool(has_rows), *numbers)

    def update_tally(self, **changes: Any) -> None:
        # A slice is copied in one piece, while `pack_into` first clears its target.
        self.memory[: _TALLY.size] = _TALLY.pack(*self.tally._replace(**changes))

    def _batch(self, at: int, count: int) -> wire.RowBatch:
        return wire.RowBatch(
            self._step_at(at), bytes(self.memory[at : at + count * self.row_bytes])
        )

    def remainder(self) -> tuple[list[wire.RowBatch], wire.End]:
        """Return the rows of an agent that has ended, which are in no batch, and its End."""
        tally, first = self.tally, self._step_at(self._start)
        batches: list[wire.RowBatch] = []
        stop = max(tally.batched_step, tally.first_step)
        if first >= stop:
            places = range(self._start, self._size, self.row_bytes)
            count = sum(self._step_at(at) == first + i for i, at in enumerate(places))
            batches, stop = [self._batch(self._start, count)], first + count
        if (published := self._step_at(_PUBLISHED_AT)) >= stop:
            batches, stop = [*batches, self._batch(_PUBLISHED_AT, 1)], published + 1
        return batches, wire.End(tally.first_step if tally.has_rows else None, stop)

    def _step_at(self, at: int) -> int:
        return int(self._row.unpack_from(self.memory, at)[-1]) - 1


def pack_numbers(numbers: list[float] | None) -> bytes | None:
    return None if numbers is None else pack(f"<{len(numbers)}d", *numbers)
