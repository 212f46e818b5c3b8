"""The two measures behind every verdict: how far states lie apart, and who is connected."""

import numpy as np

from lqmesh_agent.arrays import Floats


def disagreement(states: Floats) -> Floats:
    """Return the largest max − min of any coordinate, for [..., agent, coordinate] arrays."""
    spread = np.fmax.reduce(states, axis=-2) - np.fmin.reduce(states, axis=-2)
    result: Floats = np.fmax.reduce(spread, axis=-1)
    return result
