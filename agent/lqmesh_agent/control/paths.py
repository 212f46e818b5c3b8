"""Paths that no feedback shapes: a leader's waypoints, and a unicycle's trailing body."""

import numpy as np

from lqmesh_agent.arrays import Floats
from lqmesh_agent.model import Model


def on_path(model: Model, times: Floats) -> Floats:
    """Return a leader's state at each model time: straight between waypoints, still beyond them."""
    when, *coordinates = np.array(model.waypoints).T
    return np.stack([np.interp(times, when, values) for values in coordinates], axis=-1)


def path_velocity(model: Model, times: Floats) -> Floats:
    waypoints = np.array(model.waypoints)
    steps = np.diff(waypoints, axis=0)
    still = np.zeros((1, waypoints.shape[1] - 1))
    slopes = np.vstack([still, steps[:, 1:] / steps[:, :1], still])
    result: Floats = slopes[np.searchsorted(waypoints[:, 0], times, side="right")]
    return result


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
