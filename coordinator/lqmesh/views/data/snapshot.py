"""The network at one boundary."""

from dataclasses import dataclass

import numpy as np

from lqmesh.recording.format import Agent
from lqmesh.recording.motion import headings
from lqmesh.recording.reader import Recording
from lqmesh_agent.arrays import Floats, Ints


@dataclass
class Snapshot:
    agents: list[Agent]
    states: Floats
    headings: Floats
    edges: Ints
    """Pairs of positions in `agents`, each once."""


def snapshot(recording: Recording, step: int) -> Snapshot:
    window = recording.window(step, step + 1)
    segment = next(window.segments(), None)
    if segment is None:
        return Snapshot(
            [], np.zeros((0, recording.state_size)), np.zeros(0), np.zeros((0, 2), np.int64)
        )
    columns = segment.columns
    arcs = segment.arcs.pairs[np.isin(segment.arcs.sources, columns)]
    edges = np.unique(np.sort(np.searchsorted(columns, arcs), axis=1), axis=0)
    agents = [window.agents[column] for column in columns]
    return Snapshot(agents, window.states[0, columns], headings(window)[0, columns], edges)


def last_full_step(recording: Recording) -> int:
    """Return the last boundary that the observer has judged; halted agents may end a little later."""
    return int(recording.meta("verdict", {}).get("period", recording.extent().stop - 1))
