"""A graph as arrays, and its connected parts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from lqmesh_agent.arrays import Floats, Ints

Sparse = Any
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
    """One row (i, j) with i < j for each pair that is ever linked, by position in `ids`."""
    weights: Floats | None = None
    """[phase, edge, 0] is the weight that i gives j, and [phase, edge, 1] the one that j gives i.
    None means that all are 1."""
    directed: bool = False
    phases: tuple[float, ...] = ()
    """How long each phase lasts, in model seconds."""

    @property
    def edge_count(self) -> int:
        """How many edges the user would count: in a directed graph, each direction is one."""
        if self.weights is None or not self.directed:
            return len(self.edges) * (1 + self.directed)
        return int(self.weights.any(axis=0).sum())

    @cached_property
    def index(self) -> dict[str, int]:
        return {agent_id: i for i, agent_id in enumerate(self.ids)}

    @cached_property
    def parts(self) -> list[list[int]]:
        return connected_parts(len(self.ids), self.edges)


@dataclass(frozen=True, eq=False)
class Arcs:
    """Who hears whom among `size` agents, sorted by listener and then by source."""

    size: int
    listeners: Ints
    sources: Ints
    weights: Floats

    @classmethod
    def of(cls, size: int, pairs: ArrayLike, weights: Any = 1.0) -> Self:
        """Make arcs from rows of (listener, source)."""
        listeners, sources = np.asarray(pairs, np.int64).reshape(-1, 2).T
        order = np.lexsort((sources, listeners))
        return cls(size, listeners[order], sources[order], (np.ones(len(order)) * weights)[order])

    @classmethod
    def both_ways(cls, size: int, edges: Ints, weights: Floats | None = None) -> Self:
        """Make an arc each way for each edge, with weights [edge, 2] as in `Network`."""
        pairs = np.vstack([edges, edges[:, ::-1]])
        return cls.of(size, pairs, 1.0 if weights is None else weights.T.ravel())

    def weighted(self, weights: Floats) -> Self:
        """Return the arcs that count under other weights."""
        return replace(self, weights=weights).where(weights > 0)

    def __len__(self) -> int:
        return len(self.listeners)

    def where(self, kept: Any) -> Self:
        return type(self)(self.size, self.listeners[kept], self.sources[kept], self.weights[kept])

    @property
    def pairs(self) -> Ints:
        return np.column_stack([self.listeners, self.sources])

    @cached_property
    def degrees(self) -> Ints:
        return np.bincount(self.listeners, minlength=self.size)

    @cached_property
    def starts(self) -> Ints:
        """The first arc of each agent that hears anyone."""
        return np.flatnonzero(np.diff(self.listeners, prepend=-1))

    def heard_by(self, listener: int) -> slice:
        return slice(*np.searchsorted(self.listeners, [listener, listener + 1]))

    def total(self, values: Floats) -> Floats:
        """Sum an array [..., arc, coordinate] over each listener's arcs."""
        totals = np.zeros((*values.shape[:-2], self.size, values.shape[-1]))
        if len(self):
            totals[..., self.listeners[self.starts], :] = np.add.reduceat(values, self.starts, -2)
        return totals

    def laplacian(self, weights: Floats | None = None) -> Sparse:
        """Return L = D − A, with other weights than the arcs' own if they are given."""
        from scipy.sparse import csr_array, diags_array

        values = self.weights if weights is None else weights
        adjacency = csr_array((values, (self.listeners, self.sources)), (self.size, self.size))
        return (diags_array(adjacency.sum(axis=1)) - adjacency).tocsr()
