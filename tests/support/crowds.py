"""Seeded crowds of robots under `[safety]`, and the least distance along their exact paths."""

import numpy as np
from scipy.spatial.distance import pdist

import lqmesh
from lqmesh.recording.motion import motion
from sandbox import whole

DISTANCE = 0.3


def scattered(random, count, size):
    points = []
    while len(points) < count:
        point = random.uniform(-1.5, 1.5, size)
        if all(np.linalg.norm(point - other) > 1.5 * DISTANCE for other in points):
            points.append(point)
    return np.array(points)


def crowd(seed, duration=120):
    """Return a scenario with limits, a kill in most, and unicycles among the integrators."""
    random = np.random.default_rng(seed)
    count, size = int(random.integers(4, 10)), 3 if seed % 4 == 3 else 2
    agents = {}
    for i, offset in enumerate(scattered(random, count, size), 1):
        unicycle = size == 2 and random.random() < 0.5
        limit = random.uniform(0.3, 1.0, 1 if unicycle else size).tolist()
        plant = {"kind": "unicycle" if unicycle else "integrator", "input_limit": limit}
        agents[str(i)] = {"offset": offset.tolist(), "plant": plant, "q": random.uniform(2, 20)}
    kill = {"at": random.uniform(0.1, 5), "kill": str(random.integers(count) + 1)}
    return lqmesh.make_scenario(
        [(i, i % count + 1) for i in range(1, count + 1)],
        scattered(random, count, size),
        q=2,
        r=1,
        alpha=0.01,
        period=0.1,
        duration=duration,
        tolerance=0.01,
        safety={"distance": DISTANCE},
        agents=agents,
        events=[kill] * bool(seed % 3),
        speed="max",
    )


def least_distance(path):
    """Sample the exact motion ten times a period. An agent whose rows end stays where it was."""
    window = whole(path)
    states = motion(window, np.linspace(0, window.context.period, 11))[0].swapaxes(1, 2)
    least, last = np.inf, window.states[0]
    for points in states.reshape(-1, *last.shape):
        last = np.where(np.isnan(points), last, points)
        least = min(least, pdist(last).min())
    return least
