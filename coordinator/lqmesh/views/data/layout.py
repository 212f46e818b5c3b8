"""Places for the agents of a graph, such that distances on the page follow those in the graph."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from lqmesh_agent.arrays import Floats

PIVOTS = 40
MAX_RELAXED = 1200
RELAXATIONS = 60


def layout(
    ids: list[str], edges: Iterable[tuple[str, str]], former: dict[str, Floats] | None = None
) -> dict[str, Floats]:
    """Return a point for each id, near its `former` one so that a live picture does not jump."""
    import scipy.sparse
    from scipy.sparse.csgraph import shortest_path

    index, rng = {agent_id: i for i, agent_id in enumerate(ids)}, np.random.default_rng(0)
    # SciPy before 1.15 takes only 32-bit indices.
    pairs = np.array(
        [(index[a], index[b]) for a, b in edges if a in index and b in index], np.int32
    ).reshape(-1, 2)
    size = len(ids)
    if size < 3:
        return {agent_id: np.array([i, 0.0]) for agent_id, i in index.items()}
    graph: Any = scipy.sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), (size, size))
    sources = np.arange(size) if size <= MAX_RELAXED else rng.choice(size, PIVOTS, replace=False)
    hops = shortest_path(graph, directed=False, unweighted=True, indices=sources)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    points = _scaled(hops[:: max(1, len(hops) // PIVOTS)]) + rng.normal(0, 0.05, (size, 2))
    if size <= MAX_RELAXED:
        if former:
            known = np.array([agent_id in former for agent_id in ids])
            old = np.array([former.get(agent_id, np.zeros(2)) for agent_id in ids])
            nearest = np.where(known, hops, np.inf).argmin(axis=1)
            points = old[nearest] + ~known[:, None] * rng.normal(0, 0.5, (size, 2))
        points = _relaxed(points, hops, RELAXATIONS if size < 300 else RELAXATIONS // 4)
    return dict(zip(ids, points, strict=True))


def _scaled(hops: Floats) -> Floats:
    """Classical scaling from the distances to a few pivots."""
    squares = hops.T**2
    centered = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    vectors, values, _ = np.linalg.svd(centered, full_matrices=False)
    points: Floats = vectors[:, :2] * np.sqrt(values[:2])
    return points * (float(hops.max()) / max(float(np.ptp(points[:, 0])), 1e-9))


def _relaxed(points: Floats, hops: Floats, rounds: int) -> Floats:
    """Stress majorization: move each point to where its distances to all others would put it."""
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    for _ in range(rounds):
        apart = np.hypot(*(column[:, None] - column for column in points.T))
        push = weights * hops / np.maximum(apart, 1e-9)
        wanted = weights @ points + push.sum(axis=1, keepdims=True) * points - push @ points
        points = (points + wanted / weights.sum(axis=1, keepdims=True)) / 2
    return points
