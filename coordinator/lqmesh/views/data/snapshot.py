"""The network at one boundary."""

from dataclasses import dataclass

import numpy as np

from lqmesh.recording.format import Agent
from lqmesh.recording.reader import Recording
from lqmesh_agent.arrays import Floats, Ints


@dataclass
class Snapshot:
    agents: list[Agent]
    states: Floats
    headings: Floats
    edges: Ints
    """Pairs of positions in `agents`, each once."""
    arrows: Ints
    """Pairs of (source, listener) for the links that count one way only."""
    weights: Floats
    """The greater weight of each edge."""


def snapshot(recording: Recording, step: int) -> Snapshot:
    window = recording.window(step, step + 1)
    segment = next(window.segments(), None)
    if segment is None:
        nothing, no_pairs = np.zeros(0), np.zeros((0, 2), np.int64)
        return Snapshot(
            [], np.zeros((0, recording.state_size)), nothing, no_pairs, no_pairs, nothing
        )
    columns, arcs = segment.columns, next(window.graphs(segment)).arcs
    arcs = arcs.where(np.isin(arcs.sources, columns))
    pairs = np.searchsorted(columns, arcs.pairs)
    edges, edge_of = np.unique(np.sort(pairs, axis=1), axis=0, return_inverse=True)
    edge_of, weights = edge_of.ravel(), np.zeros(len(edges))
    np.maximum.at(weights, edge_of, arcs.weights)
    one_way = (np.bincount(edge_of, minlength=len(edges)) == 1)[edge_of]
    agents, headed = (
        [window.agents[column] for column in columns],
        window.extra("heading")[0, columns],
    )
    return Snapshot(agents, window.states[0, columns], headed, edges, pairs[one_way, ::-1], weights)


def last_full_step(recording: Recording) -> int:
    """Return the last boundary that the observer has judged; halted agents may end a little later."""
    return int(recording.meta("verdict", {}).get("period", recording.extent().stop - 1))
