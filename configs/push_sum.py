"""Each agent splits a sum and a weight among itself and its listeners. Their ratio nears the mean."""

import numpy as np


class PushSum:
    def __init__(self):
        self.mass = None  # the sum, and then the weight

    def send(self, now):
        if self.mass is None:
            self.mass = np.append(now.x, 1.0)
        self.mass = self.mass / (1 + now.listeners)
        return self.mass

    def reference(self, now):
        self.mass = sum(now.heard.values(), self.mass)
        now.log(weight=self.mass[-1])
        return self.mass[:-1] / self.mass[-1]
