"""The exact motion of a linear plant whose inputs are clipped.

Between the instants at which an input meets or leaves its limit, z = [state; reference; 1] obeys a linear
equation ż = M·z. An ODE solver would lose half its digits at each such instant.
"""

import math
from typing import NamedTuple

import numpy as np

from lqmesh_agent.arrays import Floats

MAX_SWITCHES = 10_000
DOUBLINGS, MAX_DOUBLINGS = 8, 16
"""A switch is sought at 2⁸ points in each time constant, and 2¹⁶ at most in all."""
REFINEMENTS = 2
"""The slope is continuous at a switch, so an error δ in its time moves the state by O(δ²)."""
ROUND_OFF = 1e-14


class ClippedMotion(NamedTuple):
    """ẋ = a·x + b·clip(gain·[x; reference]), while the reference moves by the matrix `drift`."""

    a: Floats
    b: Floats
    drift: Floats
    gain: Floats
    limit: Floats
    fastest_rate: float

    def move(self, state: Floats, reference: Floats, after_s: Floats) -> Floats:
        z, time_s = np.concatenate([state, reference, [1.0]]), 0.0
        moved = np.full((len(after_s), len(state)), np.nan)
        for _ in range(MAX_SWITCHES):
            inputs = self._inputs_at(z)
            matrix = self._slope(inputs)
            length_s = self._until_switch(z, inputs, matrix, float(after_s.max()) - time_s)
            piece = (time_s <= after_s) & (after_s <= time_s + length_s)
            for i in np.flatnonzero(piece):
                moved[i] = (_expm((after_s[i] - time_s) * matrix) @ z)[: len(state)]
            if time_s + length_s >= after_s.max():
                break
            z, time_s = _expm(length_s * matrix) @ z, time_s + length_s
        return moved

    def _inputs_at(self, z: Floats) -> Floats:
        """Return U in u = U·z, for as long as the same inputs stay clipped as at this z."""
        demand = self.gain @ z[:-1]
        clipped = np.abs(demand) > self.limit
        return np.column_stack(
            [self.gain * ~clipped[:, None], clipped * np.sign(demand) * self.limit]
        )

    def _slope(self, inputs: Floats) -> Floats:
        size = len(self.a)
        matrix = np.zeros((2 * size + 1, 2 * size + 1))
        matrix[:size, :size], matrix[size:-1, size:-1] = self.a, self.drift
        matrix[:size] += self.b @ inputs
        return matrix

    def _until_switch(self, z: Floats, inputs: Floats, matrix: Floats, span_s: float) -> float:
        """Return the first time at which `inputs` no longer holds, or infinity if none is in the span."""
        doublings = min(
            MAX_DOUBLINGS, DOUBLINGS + math.ceil(math.log2(max(1, self.fastest_rate * span_s)))
        )
        time_s = 0.0
        for refinement in range(1 + REFINEMENTS):
            span_s /= 2**doublings
            step = _expm(span_s * matrix)
            path = z[None]
            for _ in range(doublings):
                path, step = np.vstack([path, path @ step.T]), step @ step
            path = np.vstack([path, step @ z])
            demand = np.clip(path[:, :-1] @ self.gain.T, -self.limit, self.limit)
            slack = ROUND_OFF * (np.abs(path[:, :-1]) @ np.abs(self.gain.T) + self.limit)
            wrong = (np.abs(demand - path @ inputs.T) > slack).any(axis=1)[1:]
            if not wrong.any():
                return time_s + span_s * len(wrong) if refinement else math.inf
            last = int(wrong.argmax())
            z, time_s, doublings = path[last], time_s + last * span_s, DOUBLINGS
        return time_s + span_s


def _expm(matrix: Floats) -> Floats:
    from scipy.linalg import expm

    return np.asarray(expm(matrix), float)
