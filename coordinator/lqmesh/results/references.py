"""What each agent should have tracked, from the samples that the recording says it used."""

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lqmesh.network import averaging
from lqmesh.network.channel import ChannelArrays
from lqmesh.network.graph import Arcs
from lqmesh.recording.reader import WINDOW_VALUES, Recording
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
    """The state less its offset, or the message of the source's law if that is as long."""
    degrees: Floats
    source_rows: Ints
    sent_steps: Ints
    """The step that sent each message; −1 if its source has sent none yet."""


class LawMessages:
    """The newest message of each law at each row of a window."""

    def __init__(self, recording: Recording, window: Window) -> None:
        self.sent_steps = np.repeat(window.steps[:, None], len(window.agents), axis=1)
        self.numbers = window.aligned.copy()
        self.newest: dict[tuple[int, int], list[float]] = {}
        """By row and column: the step that sent the message, and then the message."""
        found = recording.messages(window.first_step, window.first_step + len(window.states))
        self.calls: dict[tuple[int, int | None], Any] = {
            (k - window.first_step, window.column.get(i)): rest for k, i, *rest in found
        }
        for column, agent in enumerate(window.agents):
            if agent.about["model"].get("sends"):
                earlier = recording.last_message(agent.incarnation, window.first_step)
                self._follow(window, column, *(earlier[0] if earlier else (-1, b"")))

    def _follow(self, window: Window, column: int, step: int, data: bytes) -> None:
        for row in range(len(window.states)):
            recorded = (row, column) in self.calls
            if recorded and isinstance(new := self.calls[row, column][1], bytes):
                step, data = window.first_step + row, new
            numbers = np.frombuffer(data, "<f8")
            fits = recorded and len(numbers) == window.context.state_size
            self.sent_steps[row, column] = step if recorded else max(0, step)
            self.numbers[row, column] = numbers if fits else np.nan
            self.newest[row, column] = [float(step), *numbers.tolist()]


def heard_samples(
    window: Window, degrees: Floats, messages: LawMessages, stale: Stale, start: int
) -> Iterator[Heard]:
    """Yield what was heard from step `start` on, in batches of bounded size."""
    for segment in window.segments():
        arcs, first = segment.arcs, max(segment.rows.start, start - window.first_step)
        batch = max(1, WINDOW_VALUES // (1 + len(arcs) * (1 + window.context.state_size)))
        for row in range(first, segment.rows.stop, batch):
            rows = slice(row, min(row + batch, segment.rows.stop))
            sent = _sending_rows(window, arcs, rows, stale)
            states = window.states[sent, arcs.sources]
            states[:, arcs.sources < 0] = np.nan
            at = sent, arcs.sources
            samples = np.where(np.isnan(states), np.nan, messages.numbers[at])
            # An agent with no law of its own sends at every step, and a stale sample stands in.
            sends = np.array([bool(a.about["model"].get("sends")) for a in window.agents] + [False])
            steps = np.where(sends[arcs.sources], messages.sent_steps[at], window.steps[rows, None])
            yield Heard(rows, segment, sent >= 0, states, samples, degrees[at], sent, steps)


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
        used = heard.used * (heard.sent_steps >= 0) * window.in_range(arcs, rows, heard.states)
        if np.isnan(degrees).all():
            links = replace(arcs, weights=window.phase_weights(heard.segment, rows))
            weights = averaging.uniform_weights(links, diffusive, used)
        else:
            weights = averaging.metropolis_weights(arcs, degrees[rows], heard.degrees, used)
        pulls = averaging.pull(arcs, weights, window.aligned[rows], samples)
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
            sent, present = heard.sent_steps[row], heard.used[row] & (heard.sent_steps[row] >= 0)
            delivered[row] = self._channel.deliver(
                step, np.maximum(sent, 0), heard.samples[row], present
            )
        delivered[:, arcs.sources < 0] = np.nan
        return delivered
