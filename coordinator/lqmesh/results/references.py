"""What each agent should have tracked, from the samples that the recording says it used."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lqmesh.network import averaging
from lqmesh.network.graph import Arcs
from lqmesh.recording.reader import WINDOW_VALUES
from lqmesh.recording.window import Window
from lqmesh_agent.arrays import Floats, Ints
from lqmesh_agent.model import DIFFUSIVE

Stale = list[tuple[int, int, int, int | None]]


class Heard(NamedTuple):
    """What each arc carried in some rows of a window, as arrays [row, arc, ...]."""

    rows: slice
    arcs: Arcs
    used: np.ndarray
    samples: Floats
    """NaN where the source's row is missing."""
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
            samples = window.aligned[sent, arcs.sources]
            samples[:, arcs.sources < 0] = np.nan
            yield Heard(rows, arcs, sent >= 0, samples, degrees[sent, arcs.sources])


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


def built_in_references(window: Window, degrees: Floats, heard: Heard) -> Floats:
    """Return the references of the built-in laws in the rows of `heard`."""
    rows, arcs, diffusive = heard.rows, heard.arcs, np.zeros(len(window.agents), bool)
    for group in window.groups:
        diffusive[group.columns] = group.model.law == DIFFUSIVE
    if np.isnan(degrees).all():
        weights = averaging.uniform_weights(arcs, diffusive, heard.used)
    else:
        weights = averaging.metropolis_weights(arcs, degrees[rows], heard.degrees, heard.used)
    pulls = averaging.pull(arcs, weights, window.aligned[rows], heard.samples)
    return averaging.references(window.states[rows], pulls, diffusive)
