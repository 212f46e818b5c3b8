"""What an agent tells observers: batches of rows and events, bounded in size and age."""

import math
import sys
from array import array
from collections import Counter, deque
from typing import Any

from lqmesh_agent.messages import wire
from lqmesh_agent.messages.actions import Notice, Output
from lqmesh_agent.model import State

BATCH_VALUES = 512
BATCH_NOTES = 256
BACKLOG_BATCHES = 64
LOCKSTEP_AGE_S = 2.0
PACED_AGE_S = 0.05
"""The longest that a row waits for its batch, and so the most that a SIGKILL can lose."""


class Reporter:
    def __init__(self, me: wire.Hello, state_size: int, output: Output) -> None:
        self.counts: Counter[str] = Counter()
        self.due_s = math.inf
        self._sender = me[:3]
        self._state_size = state_size
        self._max_rows = max(1, BATCH_VALUES // state_size)
        if me.speed is None:
            self._max_age_s = LOCKSTEP_AGE_S
        else:
            self._max_age_s = PACED_AGE_S if me.period / me.speed < PACED_AGE_S else 0.0
        self._output = output
        self._sequence = 0
        self._first_step = self._last_step = 0
        self._neighbors: list[int] = []
        self._states, self._references, self._lateness_s = array("d"), array("d"), array("d")
        self.extras = array("d")
        """The further numbers of each row, to be added before the row itself."""
        self._add: Any = array.append if state_size == 1 else array.extend
        self._stale: list[Any] = []
        self._events: list[Any] = []
        # An observer cannot subscribe to a newcomer before it exists, so the first batches are kept.
        self._backlog: deque[bytes] = deque(maxlen=BACKLOG_BATCHES)

    def use_neighbors(self, incarnations: list[int]) -> None:
        """Name the neighbors whose samples enter the rows from here on."""
        if incarnations != self._neighbors:
            self.flush()
            self._neighbors = incarnations

    def row(self, step: int, state: State, reference: State, now_s: float) -> None:
        if not self._states:
            self._first_step, self._last_step = step, step + self._max_rows - 1
            self.due_s = min(self.due_s, now_s + self._max_age_s)
        add = self._add
        add(self._states, state)
        add(self._references, reference)
        if step >= self._last_step or now_s > self.due_s:
            self.flush()

    def last_row(self, step: int, state: State, now_s: float) -> None:
        """Record a boundary from which no step follows."""
        reference = math.nan if self._state_size == 1 else [math.nan] * self._state_size
        self.row(step, state, reference, now_s)

    def lateness(self, seconds: float) -> None:
        """Say how late the boundary of the next row was reached."""
        self._lateness_s.append(seconds)

    def stale(self, step: int, incarnation: int, used_step: int | None) -> None:
        self.counts["held_samples"] += 1
        self._stale.append([step, incarnation, used_step])
        if len(self._stale) >= BATCH_NOTES:
            self.due_s = -math.inf  # not flushed here, since the row is yet to come

    def event(self, step: int, kind: str, *, quiet: bool = False, **detail: Any) -> None:
        self._events.append([step, kind, detail])
        self.due_s = -math.inf
        if not quiet:
            self._output.actions.append(Notice(step, kind, detail))
        if len(self._events) >= BATCH_NOTES:
            self.flush()

    def flush(self) -> None:
        self.due_s = math.inf
        if not (self._states or self._events):
            return
        report = wire.RowBatch(
            *self._sender,
            self._sequence,
            self._first_step,
            self._neighbors,
            _take(self._states),
            _take(self._references),
            _take(self._lateness_s),
            _take(self.extras),
            self._stale,
            self._events,
        )
        frame = wire.encode(wire.OBSERVER_TOPIC, report)
        self._backlog.append(frame)
        self._output.frames.append(frame)
        self._sequence += 1
        self._stale.clear()
        self._events.clear()

    def resend(self, introduction: wire.Introduction) -> None:
        self._output.frames.append(wire.encode(wire.OBSERVER_TOPIC, introduction))
        self._output.frames.extend(self._backlog)


def _take(numbers: "array[float]") -> bytes:
    """Empty the array into little-endian bytes."""
    if sys.byteorder == "big":
        numbers.byteswap()
    taken = numbers.tobytes()
    del numbers[:]
    return taken
