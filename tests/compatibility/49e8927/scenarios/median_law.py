"""A law of one's own: track the median, so that one wild neighbor cannot drag an agent away."""

import numpy as np


class Median:
    def __init__(self, gain: float = 1.0) -> None:
        self.gain = gain

    def hold(self, x: np.ndarray, neighbors: np.ndarray) -> np.ndarray:
        return np.median([x, *neighbors], axis=0)

    def input(self, x: np.ndarray, held: np.ndarray) -> np.ndarray:
        return self.gain * (held - x)
