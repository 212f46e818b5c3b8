"""What each agent should have tracked, from the samples that the recording says it used."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqmesh.network import averaging
from lqmesh.network.channel import ChannelArrays
from lqmesh.network.graph import Arcs
from lqmesh.recording.reader import WINDOW_VALUES
from lqmesh.recording.window import Segment, Window
from lqmesh_agent.arrays import Floats, Ints
from lqmesh_agent.model import DIFFUSIVE

Stale = list[tuple[int, int, int, int | None]]


class Heard(NamedTuple):
    """What each arc carried in some rows of a window, as arrays [row, arc, ...]."""

    rows: slice
    segment: Segment
    used: np.ndarray
    states: Floats
    """The true state in the sample; NaN where the source's row is missing."""
    samples: Floats
    degrees: Floats


def published_degrees(window: Window) -> Floats:
    degrees = np.full(window.states.shape[:2], np.nan)
    for group in window.groups:
        if (layout := group.model.layout(window.context.state_size)).has_degree:
            degrees[group.rows, group.columns] = group.of(window.extras)[..., layout.degree]
    return degrees


def heard_samples(window: Window, degrees: Floats, stale: Stale, start: int) -> Iterator[Heard]:
    """Yield what was heard from step `start` on, in batches of bounded size."""
    for segment in window.segments():
        arcs, first = segment.arcs, max(segment.rows.start, start - window.first_step)
        batch = max(1, WINDOW_VALUES // (1 + len(arcs) * (1 + window.context.state_size)))
        for row in range(first, segment.rows.stop, batch):
            rows = slice(row, min(row + batch, segment.rows.stop))
            sent = _sending_rows(window, arcs, rows, stale)
            states = window.states[sent, arcs.sources]
            states[:, arcs.sources < 0] = np.nan
            samples = states - window.offsets[arcs.sources]
            yield Heard(rows, segment, sent >= 0, states, samples, degrees[sent, arcs.sources])


def _sending_rows(window: Window, arcs: Arcs, rows: slice, stale: Stale) -> Ints:
    """Return the row of the sample that each arc carried in each row, or −1 if it carried none."""
    sent = np.repeat(np.arange(rows.start, rows.stop)[:, None], len(arcs), axis=1)
    first = window.first_step + rows.start
    late = stale[bisect_left(stale, (first,)) : bisect_left(stale, (first + len(sent),))]
    arc_of = {(i, j): arc for arc, (i, j) in enumerate(arcs.pairs.tolist())} if late else {}
    for step, agent, neighbor, used_step in late:
        arc = arc_of.get((window.column.get(agent, -1), window.column.get(neighbor, -1)))
        if arc is not None:
            sent[step - first, arc] = -1 if used_step is None else used_step - window.first_step
    return sent


class BuiltInReferences:
    """Takes the rows of a recording in order, since the channel remembers earlier ones."""

    def __init__(self, state_size: int, after_gaps: set[tuple[str, int]]) -> None:
        """`after_gaps` has (id, step) for each row whose predecessors are missing."""
        self._channel = ChannelArrays(state_size)
        self._after_gaps = after_gaps

    def of(self, window: Window, degrees: Floats, heard: Heard) -> Floats:
        rows, arcs, diffusive = heard.rows, heard.segment.arcs, np.zeros(len(window.agents), bool)
        for group in window.groups:
            diffusive[group.columns] = group.model.law == DIFFUSIVE
        samples = self._delivered(window, heard) if any(window.channels) else heard.samples
        used = heard.used * window.in_range(arcs, rows, heard.states)
        if np.isnan(degrees).all():
            links = replace(arcs, weights=window.phase_weights(heard.segment, rows))
            weights = averaging.uniform_weights(links, diffusive, used)
        else:
            weights = averaging.metropolis_weights(arcs, degrees[rows], heard.degrees, used)
        pulls = averaging.pull(arcs, weights, window.aligned[rows], samples)
        # Whether a missing neighbor was in range is unknown, so it counts, and spoils the average.
        return averaging.references(window.states[rows], pulls, diffusive)

    def _delivered(self, window: Window, heard: Heard) -> Floats:
        arcs, agents, ids = heard.segment.arcs, window.agents, [a.id for a in window.agents]
        names = [
            (agents[i].incarnation, agents[j].incarnation, j < 0) for i, j in arcs.pairs.tolist()
        ]
        self._channel.rewire(arcs, names, ids, window.channels)
        steps, delivered = window.steps[heard.rows].tolist(), np.empty_like(heard.samples)
        resumed = np.array([(i, steps[0]) in self._after_gaps for i in ids] + [False])
        self._channel.forget(steps[0], resumed[arcs.listeners] | resumed[arcs.sources])
        for row, step in enumerate(steps):
            sent = np.full(len(arcs), step)
            delivered[row] = self._channel.deliver(step, sent, heard.samples[row], heard.used[row])
        delivered[:, arcs.sources < 0] = np.nan
        return delivered
