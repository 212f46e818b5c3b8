"""A stretch of a recording as dense arrays."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lqmesh.arrays import Floats, Ints
from lqmesh.recording.format import Agent, Block


@dataclass(frozen=True)
class Segment:
    """Rows of a window in which the same agents are present and use the same neighbors."""

    rows: slice
    columns: Ints
    arcs: Ints
    """A row (i, j) says that column i used column j; j is −1 for an agent with no rows here."""

    @property
    def complete(self) -> bool:
        """Whether every neighbor that was used has its own rows."""
        return bool(np.isin(self.arcs[:, 1], self.columns).all())


class Window:
    """Arrays indexed by [period − first_period, agent, coordinate], with NaN for no row."""

    def __init__(
        self,
        first_period: int,
        stop_period: int,
        agents: list[Agent],
        blocks: list[Block],
        size: int,
    ) -> None:
        self.first_period = first_period
        self.agents = agents
        self.column = {agent.incarnation: i for i, agent in enumerate(agents)}
        shape = (stop_period - first_period, len(agents), size)
        self.states: Floats = np.full(shape, np.nan)
        self.references: Floats = np.full(shape, np.nan)
        self.lateness: Floats = np.full(shape[:2], np.nan)
        self._runs: list[list[tuple[int, int, str]]] = [[] for _ in agents]
        for block in blocks:
            self._add(block, stop_period, size)

    def _add(self, block: Block, stop_period: int, size: int) -> None:
        column = self.column[block.incarnation]
        low, high = max(block.first_period, self.first_period), min(block.stop_period, stop_period)
        source = slice(low - block.first_period, high - block.first_period)
        start, stop = low - self.first_period, high - self.first_period
        for target, data in (self.states, block.states), (self.references, block.refs):
            values = np.frombuffer(data, "<f8").reshape(block.row_count, size)
            target[start:stop, column] = values[source]
        if block.lateness:
            self.lateness[start:stop, column] = np.frombuffer(block.lateness, "<f8")[source]
        runs = self._runs[column]
        if runs and runs[-1][1:] == (start, block.neighbors):
            start = runs.pop()[0]
        runs.append((start, stop, block.neighbors))

    @property
    def periods(self) -> Ints:
        return self.first_period + np.arange(len(self.states))

    def segments(self) -> Iterator[Segment]:
        changes: dict[int, list[tuple[int, list[int] | None]]] = {}
        for column, runs in enumerate(self._runs):
            for start, stop, neighbors in runs:
                used = [self.column.get(neighbor, -1) for neighbor in json.loads(neighbors)]
                changes.setdefault(start, []).append((column, used))
                changes.setdefault(stop, []).append((column, None))
        present: dict[int, list[int]] = {}
        for start, stop in pairwise(sorted(changes)):
            for column, now_used in changes[start]:
                if now_used is None:
                    del present[column]
                else:
                    present[column] = now_used
            if present:
                arcs = np.array([(i, j) for i, used in present.items() for j in used], np.int64)
                yield Segment(slice(start, stop), np.array(sorted(present)), arcs.reshape(-1, 2))
