"""A graph as arrays, and its connected parts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lqmesh_agent.arrays import Ints

MAX_EDGES_WITHOUT_SCIPY = 20_000
"""Importing SciPy would double the start-up time of a small run."""


def connected_parts(size: int, edges: ArrayLike) -> list[list[int]]:
    """Return the members of each part, largest first."""
    pairs = np.asarray(edges, np.int64).reshape(-1, 2)
    parts: dict[int, list[int]] = {}
    for i, label in enumerate(_labels(size, pairs)):
        parts.setdefault(label, []).append(i)
    return sorted(parts.values(), key=len, reverse=True)


def _labels(size: int, pairs: Ints) -> list[int]:
    if len(pairs) > MAX_EDGES_WITHOUT_SCIPY:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        graph = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(size, size))
        return list(connected_components(graph, directed=False)[1].tolist())
    parent = list(range(size))

    def root(i: int) -> int:
        while parent[i] != i:
            parent[i] = parent[parent[i]]
            i = parent[i]
        return i

    for one, other in pairs.tolist():
        parent[root(one)] = root(other)
    return [root(i) for i in range(size)]


@dataclass(frozen=True, eq=False)
class Network:
    ids: list[str]
    edges: Ints
    """One row (i, j) with i < j for each edge, by position in `ids`."""

    @cached_property
    def index(self) -> dict[str, int]:
        return {agent_id: i for i, agent_id in enumerate(self.ids)}

    @cached_property
    def parts(self) -> list[list[int]]:
        return connected_parts(len(self.ids), self.edges)
