"""How far states lie apart, and since when they agree."""

import numpy as np

from lqmesh_agent.arrays import Floats

ROUND_OFF_STEPS = 32
"""A step that closes a small part of a gap stops moving a few floats short of its end."""


def disagreement(states: Floats) -> Floats:
    """Return the largest max − min of any coordinate, for [..., agent, coordinate] arrays."""
    spread = np.fmax.reduce(states, axis=-2) - np.fmin.reduce(states, axis=-2)
    result: Floats = np.fmax.reduce(spread, axis=-1)
    return result


def settling_row(spreads: Floats, tolerance: float) -> int | None:
    """Return the row from which the disagreement stays within the tolerance."""
    apart = np.flatnonzero(spreads > tolerance)
    row = int(apart[-1]) + 1 if len(apart) else 0
    return row if row < len(spreads) else None


def consensus_step(
    before: int | None, first_step: int, spreads: Floats, tolerance: float
) -> int | None:
    """Return the step at which consensus began, given the answer `before` these further steps."""
    row = settling_row(spreads, tolerance)
    if row == 0 and before is not None:
        return before
    return None if row is None else first_step + row


def round_off_note(tolerance: float, states: Floats) -> str | None:
    """Say so if states of this size may never come within the tolerance."""
    size = float(np.abs(states).max(initial=0))
    if tolerance >= (floor := ROUND_OFF_STEPS * float(np.spacing(size))):
        return None
    return (
        f"the tolerance {tolerance:g} is below what round-off allows for states of size {size:.3g}, "
        f"which is about {floor:.1g}; raise run.tolerance"
    )


def hull_distance(points: Floats, corners: Floats) -> float:
    """Return the greatest distance of any point from the convex hull of the corners."""
    if points.shape[1] == 1 or not len(points):
        return float(np.maximum(corners.min() - points, points - corners.max()).max(initial=0))
    from scipy.optimize import nnls

    # For the least ‖Σ λ·(corner − point)‖² + (Σ λ − 1)², λ / Σ λ gives the hull's nearest point.
    target, distance = np.append(np.zeros(points.shape[1]), 1), 0.0
    for point in points:
        arms = (corners - point).T
        matrix = np.vstack([arms / (np.abs(arms).max() or 1), np.ones(len(corners))])
        shares = nnls(matrix, target)[0]
        distance = max(distance, float(np.linalg.norm(arms @ shares) / shares.sum()))
    return distance
