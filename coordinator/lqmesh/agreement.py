"""The two measures behind every verdict: how far states lie apart, and who is connected."""

from collections.abc import Iterable, Sequence

import numpy as np

from lqmesh_agent.arrays import Floats


def disagreement(states: Floats) -> Floats:
    """Return the largest max − min of any coordinate, for [..., agent, coordinate] arrays."""
    spread = np.fmax.reduce(states, axis=-2) - np.fmin.reduce(states, axis=-2)
    result: Floats = np.fmax.reduce(spread, axis=-1)
    return result


def connected_parts(size: int, edges: Iterable[Sequence[int]]) -> list[list[int]]:
    """Return the members of each part, largest first.

    SciPy has this too, but its import would double the start-up time of a small run.
    """
    parent = list(range(size))

    def root(i: int) -> int:
        while parent[i] != i:
            parent[i] = parent[parent[i]]
            i = parent[i]
        return i

    for one, other in edges:
        parent[root(one)] = root(other)
    parts: dict[int, list[int]] = {}
    for i in range(size):
        parts.setdefault(root(i), []).append(i)
    return sorted(parts.values(), key=len, reverse=True)
