"""A stretch of a recording as dense arrays."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, repeat
from typing import Any, Literal

import numpy as np

from lqmesh.network.channel import are_near, reaches
from lqmesh.network.graph import Arcs
from lqmesh.recording.format import Agent, Block
from lqmesh_agent.arrays import Floats, Ints
from lqmesh_agent.config import PLAIN, Channel, LinkWeights
from lqmesh_agent.control.hearing import Phases, in_phase
from lqmesh_agent.model import Model


@dataclass(frozen=True)
class Segment:
    """Rows of a window in which the same agents are present and use the same neighbors."""

    rows: slice
    columns: Ints
    arcs: Arcs
    """Which column had a link with which, each with its greatest weight of any phase. The source
    is −1 for an agent with no rows in the window."""
    weights: list[LinkWeights] | None = None
    """Those of each arc, unless all are plain."""

    @property
    def batch_rows(self) -> int:
        """How many rows to take at once, so that an array [row, arc] has a bounded size."""
        return max(1, (1 << 19) // (1 + len(self.arcs)))

    @property
    def complete(self) -> bool:
        """Whether every neighbor that was used has its own rows."""
        return bool(np.isin(self.arcs.sources, self.columns).all())


@dataclass(frozen=True)
class ModelGroup:
    """Rows and columns of a window that share one model, apart from their offsets."""

    rows: slice
    columns: Ints
    model: Model

    def of(self, values: Floats) -> Floats:
        return values[self.rows][:, self.columns]


@dataclass(frozen=True)
class Context:
    """What a window needs to know of the whole recording."""

    period: float
    state_size: int
    tunings: dict[int, list[tuple[int, dict[str, Any]]]]
    """Each agent's changes of model, as (step, detail of the event)."""
    centralized_gain: float | None


class Window:
    """Arrays indexed by [step − first_step, agent, coordinate], with NaN for no row."""

    def __init__(
        self, steps: range, agents: list[Agent], blocks: list[Block], context: Context
    ) -> None:
        self.first_step = steps.start
        self.agents = agents
        self.context = context
        self.column = {agent.incarnation: i for i, agent in enumerate(agents)}
        # One more row than asked for, so that each step can be seen to its end.
        shape = (len(steps) + 1, len(agents), context.state_size)
        extra_size = max((len(b.extras) // (8 * b.row_count) for b in blocks), default=0)
        sizes = shape[2], shape[2], 1, extra_size
        arrays = [np.full((*shape[:2], size), np.nan) for size in sizes]
        self._runs: list[list[tuple[int, int, str, str]]] = [[] for _ in agents]
        for block in blocks:
            self._add(block, steps.stop, arrays)
        self.states, self.references, lateness, self.extras = (array[:-1] for array in arrays)
        self.next_states, self.lateness = arrays[0][1:], lateness[..., 0]

    def _add(self, block: Block, stop_step: int, arrays: list[Floats]) -> None:
        column = self.column[block.incarnation]
        low = max(block.first_step, self.first_step)
        high = min(block.stop_step, stop_step + 1)
        source = slice(low - block.first_step, high - block.first_step)
        start, stop = low - self.first_step, high - self.first_step
        for target, data in zip(arrays, block[4:8], strict=True):
            if data:
                values = np.frombuffer(data, "<f8").reshape(block.row_count, -1)
                target[start:stop, column, : values.shape[1]] = values[source]
        runs, stop = self._runs[column], min(stop, stop_step - self.first_step)
        if runs and runs[-1][1:] == (start, block.neighbors, block.weights):
            start = runs.pop()[0]
        if start < stop:
            runs.append((start, stop, block.neighbors, block.weights))

    @cached_property
    def offsets(self) -> Floats:
        zero = [0.0] * self.context.state_size
        rows = [agent.about["model"].get("offset", zero) for agent in self.agents]
        return np.array(rows).reshape(-1, len(zero))

    @cached_property
    def aligned(self) -> Floats:
        """The states less their offsets, which is what the agents agree on."""
        return self.states - self.offsets if self.offsets.any() else self.states

    @cached_property
    def groups(self) -> list[ModelGroup]:
        groups: dict[tuple[int, int, str], list[int]] = {}
        for column, agent in enumerate(self.agents):
            changes = self.context.tunings.get(agent.incarnation, [])
            # An observer that came late was introduced to a later model than the first.
            models = [changes[0][1]["before"] if changes else agent.about["model"]]
            models += [detail["model"] for _, detail in changes]
            cuts = [min(max(k - self.first_step, 0), len(self.states)) for k, _ in changes]
            for model, (start, stop) in zip(
                models, pairwise([0, *cuts, len(self.states)]), strict=True
            ):
                shared = {name: v for name, v in model.items() if name not in ("offset", "heading")}
                if start < stop:
                    groups.setdefault((start, stop, json.dumps(shared)), []).append(column)
        return [
            ModelGroup(slice(start, stop), np.array(columns), Model.from_plain(json.loads(model)))
            for (start, stop, model), columns in groups.items()
        ]

    @property
    def steps(self) -> Ints:
        return self.first_step + np.arange(len(self.states))

    @cached_property
    def channels(self) -> list[Channel | None]:
        plain = (agent.about.get("channel") for agent in self.agents)
        return [Channel.from_plain(own) if own else None for own in plain]

    @cached_property
    def position_sizes(self) -> Ints:
        sizes = np.zeros(len(self.agents), np.int64)
        for group in self.groups:
            sizes[group.columns] = group.model.position_size(self.context.state_size)
        return sizes

    def segments(self) -> Iterator[Segment]:
        changes: dict[int, list[tuple[int, list[tuple[int, LinkWeights]] | None]]] = {}
        weighted = False
        for column, runs in enumerate(self._runs):
            for start, stop, neighbors, weights in runs:
                sources = [self.column.get(neighbor, -1) for neighbor in json.loads(neighbors)]
                own = (
                    [LinkWeights.of(*w) for w in json.loads(weights)] if weights else repeat(PLAIN)
                )
                changes.setdefault(start, []).append(
                    (column, sorted(zip(sources, own, strict=False)))
                )
                changes.setdefault(stop, []).append((column, None))
                weighted |= bool(weights)
        present: dict[int, list[tuple[int, LinkWeights]]] = {}
        for start, stop in pairwise(sorted(changes)):
            for column, links in changes[start]:
                if links is None:
                    del present[column]
                else:
                    present[column] = links
            if columns := sorted(present):
                pairs = [(i, j) for i in columns for j, _ in present[i]]
                each = [own for i in columns for _, own in present[i]] if weighted else None
                arcs = Arcs.of(
                    len(self.agents), pairs, [max(w.hears) for w in each] if each else 1.0
                )
                yield Segment(slice(start, stop), np.array(columns), arcs, each)

    def phase_weights(self, segment: Segment, rows: slice) -> Floats:
        """Return the weights [row, arc] of a segment, with one row if they never change."""
        each = [own.hears for own in segment.weights or ()]
        if (count := max(map(len, each), default=1)) == 1:
            return segment.arcs.weights[None]
        table = np.array([[in_phase(own, phase) for own in each] for phase in range(count)])
        lengths: list[int] = max((agent.about.get("phases", []) for agent in self.agents), key=len)
        return table[list(map(Phases(lengths).at, self.steps[rows].tolist()))]

    def extra(self, name: Literal["heading", "degree"]) -> Floats:
        """Return one of the rows' extras as [step, agent], with NaN for agents that have none."""
        values = np.full(self.states.shape[:2], np.nan)
        for group in self.groups:
            if getattr(layout := group.model.layout(self.context.state_size), f"has_{name}"):
                values[group.rows, group.columns] = group.of(self.extras)[
                    ..., getattr(layout, name)
                ]
        return values

    def in_range(self, arcs: Arcs, rows: slice, heard: Floats | None = None) -> np.ndarray:
        """Say, as [row, arc], which arcs were in range. `heard` replaces the sources' own states."""
        if not any(channel and channel.positions for channel in self.channels):
            return np.ones((1, len(arcs)), bool)
        own = self.states[rows]
        reach = reaches(arcs, [agent.id for agent in self.agents], self.channels)
        heard = own[:, arcs.sources] if heard is None else heard
        return are_near(own[:, arcs.listeners], heard, self.position_sizes[arcs.listeners], reach)

    def graphs(self, segment: Segment, *, whole_cycle: bool = False) -> Iterator[Segment]:
        """Split a segment wherever the arcs that count change, by their range or their phase."""
        for first in range(segment.rows.start, segment.rows.stop, batch := segment.batch_rows):
            rows, arcs = slice(first, min(first + batch, segment.rows.stop)), segment.arcs
            weights = arcs.weights if whole_cycle else self.phase_weights(segment, rows)
            weights = weights * self.in_range(arcs, rows)
            cuts = 1 + np.flatnonzero((weights[1:] != weights[:-1]).any(axis=1))
            for start, stop in pairwise([0, *cuts.tolist(), rows.stop - first]):
                own = slice(first + start, first + stop)
                yield Segment(own, segment.columns, arcs.weighted(weights[start]))
