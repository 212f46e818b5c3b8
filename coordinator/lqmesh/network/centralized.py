"""The centralized law, which needs every neighbor's state at every instant."""

import numpy as np

from lqmesh.network.graph import Arcs
from lqmesh_agent.arrays import Floats


class CentralizedLoop:
    """The motion x(τ) = e^(−γLτ)·x under the law u = −γ·L·x, for a symmetric L."""

    def __init__(self, arcs: Arcs, gain: float) -> None:
        values, self._vectors = np.linalg.eigh(arcs.laplacian().toarray())
        self._rates = -gain * values

    def motion(self, states: Floats, after_s: Floats) -> tuple[Floats, Floats]:
        """Return the states and the inputs as [..., agent, time, coordinate]."""
        decay = np.exp(np.outer(self._rates, after_s))[..., None]
        modes = (self._vectors.T @ states)[..., None, :] * decay
        moved, inputs = (
            np.einsum("am,...mtc->...atc", vectors, modes, optimize=True)
            for vectors in (self._vectors, self._vectors * self._rates)
        )
        return moved, inputs
