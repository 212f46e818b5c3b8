"""What an agent writes into its journal: rows, in batches of bounded size and age, and events."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any, Protocol

from lqmesh_agent.control.hearing import Contact
from lqmesh_agent.messages import wire
from lqmesh_agent.messages.actions import Notice, Output
from lqmesh_agent.messages.rows import OpenRows, pack_numbers

LOCKSTEP_AGE_S = 2.0
PACED_AGE_S = 0.05
"""About how long a row waits for its batch, before which only its own host can read it."""


class Journal(Protocol):
    rows: OpenRows

    def append(self, record: wire.Record) -> None: ...


class Reporter:
    def __init__(self, me: wire.Hello, journal: Journal, output: Output) -> None:
        self.counts: Counter[str] = Counter()
        self.due_s = math.inf
        if me.speed is None:
            self._max_age_s = LOCKSTEP_AGE_S
        else:
            self._max_age_s = PACED_AGE_S if me.period / me.speed < PACED_AGE_S else 0.0
        self._journal, self.rows = journal, journal.rows
        self._output = output
        self.links: list[Any] = []
        self.listener: Callable[[int, str, dict[str, Any]], None] | None = None
        """Is told each event too."""

    def begin(self, step: int) -> None:
        self.rows.update_tally(has_rows=True, first_step=step)
        self.event(step, "joined", quiet=step == 0)

    def use_links(self, contacts: list[Contact]) -> None:
        """Name the links whose samples enter the rows from here on."""
        links = sorted([contact.incarnation, *contact.weights] for contact in contacts)
        if links != self.links:
            self.flush()
            self.links = links
            self._journal.append(wire.Links(links))

    def stale(self, samples: list[Any]) -> None:
        """Record the stale samples of the coming row, in the form of `Notes.stale`."""
        self.mark_inexact("held_samples", len(samples))
        self._journal.append(wire.Notes(samples, []))

    def law(
        self,
        step: int,
        logs: dict[str, float] | None,
        listeners: int | None = None,
        message: list[float] | None = None,
    ) -> None:
        """Record a law's logged values, and with `listeners` the result of its `send`."""
        self._journal.append(
            wire.LawNotes(step, listeners, pack_numbers(message), dict(logs or {}))
        )
        if logs:
            logs.clear()

    def count_drop(self, bad: wire.BadMessage) -> None:
        self.counts[f"dropped_{bad}"] += 1

    def mark_inexact(self, counter: str = "doubts", count: int = 1) -> None:
        """Count something that keeps the run from being exact, where a kill cannot erase it."""
        self.counts[counter] += count
        self.rows.update_tally(inexact=self.rows.tally.inexact + count)

    def event(self, step: int, kind: str, *, quiet: bool = False, **detail: Any) -> None:
        self._journal.append(wire.Notes([], [[step, kind, detail]]))
        if self.listener:
            self.listener(step, kind, detail)
        if not quiet:
            self._output.actions.append(Notice(step, kind, detail))

    def flush_if_due(self, now_s: float) -> None:
        """Count the age of the open rows from the first call that finds any."""
        if self.rows.count:
            self.due_s = min(self.due_s, now_s + self._max_age_s)
        if now_s >= self.due_s:
            self.flush()

    def flush(self) -> None:
        self.due_s = math.inf
        if self.rows.count:
            self.rows.hand_over(self._journal.append)

    def end(self, step: int, ending: str, **detail: Any) -> None:
        """Write the last rows, the ending, and the End that proves that no row follows."""
        self.flush()
        batches, end = self.rows.remainder()
        for batch in batches:
            self._journal.append(batch)
        self.event(step, ending, **detail, counts=dict(self.counts))
        self._journal.append(end)
