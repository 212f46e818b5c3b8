"""Paths that no feedback shapes: a leader's waypoints, and a unicycle's trailing body."""

import numpy as np

from lqmesh_agent.arrays import Floats
from lqmesh_agent.model import Model


def on_path(model: Model, times: Floats | float) -> Floats:
    """Return a leader's state at each model time: straight between waypoints, still beyond them.

    On the way to or from a waypoint that has positions only, the velocities are the path's.
    """
    rows = _padded(model)
    states = np.stack([np.interp(times, rows[:, 0], values) for values in rows.T[1:]], axis=-1)
    bare = np.array([len(row) < rows.shape[1] for row in model.waypoints])
    if bare.any():
        half = rows.shape[1] // 2
        # The velocity jumps at a waypoint, so round-off in the time must not pick the side.
        leg = np.searchsorted(rows[:, 0].round(9), np.round(times, 9))
        derived = np.concatenate([[False], bare[:-1] | bare[1:], [False]])[leg, None]
        states[..., half:] = np.where(derived, _slopes(rows)[leg, :half], states[..., half:])
    return states


def path_velocity(model: Model, times: Floats) -> Floats:
    rows = _padded(model)
    result: Floats = _slopes(rows)[np.searchsorted(rows[:, 0], times, side="right")]
    return result


def _padded(model: Model) -> Floats:
    width = len(model.waypoints[0])
    return np.array([(*row, *[0.0] * (width - len(row))) for row in model.waypoints])


def _slopes(rows: Floats) -> Floats:
    """Return the slope before each waypoint, and after the last."""
    steps, still = np.diff(rows, axis=0), np.zeros((1, rows.shape[1] - 1))
    return np.vstack([still, steps[:, 1:] / steps[:, :1], still])


def turned(heading: Floats, displacement: Floats, look_ahead: float) -> Floats:
    """Return a unicycle's heading after its look-ahead point has moved along a straight line.

    The body trails the point, and tan(φ/2) of its angle to the line shrinks by
    e^(−distance / look_ahead).
    """
    course = np.arctan2(displacement[..., 1], displacement[..., 0])
    angle = (heading - course + np.pi) % (2 * np.pi) - np.pi
    shrink = np.exp(-np.linalg.norm(displacement, axis=-1) / look_ahead)
    result: Floats = heading - angle + 2 * np.arctan2(shrink * np.sin(angle / 2), np.cos(angle / 2))
    return result
