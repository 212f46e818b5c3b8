"""x ← Wx − γ·y and y ← Wy + ∇f(new x) − ∇f(old x), so that y follows the mean gradient.

W is the paper's uniform average, which is doubly stochastic on a regular graph.
"""

import numpy as np


class GradientTracking:
    def __init__(self, rate, tracking=True):
        self.rate, self.tracking = rate, tracking
        self.correction = 0.0  # y less this agent's own gradient

    def send(self, now):
        self.gradient = int(now.id) * (now.x - int(now.id))
        self.message = np.concatenate([now.x, self.gradient + self.correction])
        return self.message

    def control(self, now):
        mean = sum(now.heard.values(), self.message) / (1 + len(now.heard))
        mean_x, mean_y = mean[: len(now.x)], mean[len(now.x) :]
        following = mean_x - self.rate * (self.gradient + self.correction)
        if self.tracking:
            self.correction = mean_y - self.gradient
        return (following - now.x) / now.period


def at_minimizer(time, states):
    ids = np.array([int(name) for name in states])
    return max(np.abs(x - ids @ ids / ids.sum()).max() for x in states.values())
