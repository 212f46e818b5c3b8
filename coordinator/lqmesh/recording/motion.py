"""The exact motion between boundaries, rebuilt from a recording's rows."""

import numpy as np

from lqmesh.arrays import Floats
from lqmesh.recording.window import Window


def motion(window: Window, offsets: Floats) -> tuple[Floats, Floats]:
    """Return the states and the inputs at the given times after each boundary.

    Both are indexed by [period, offset, agent, coordinate]. An agent obeys
    x(kT + τ) = a + e^(gτ)·(x(kT) − a) and u = g·(x − a), where a is its held reference.
    """
    gains = np.array([agent.about["gain"] for agent in window.agents])[:, None]
    references = window.references[:, None]
    errors = np.exp(offsets[:, None, None] * gains) * (window.states[:, None] - references)
    states = references + errors
    states[:, offsets == 0] = window.states[:, None]
    return states, gains * errors
