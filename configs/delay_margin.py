"""u = −L·x(t − τ): an agent compares each message with its own state of the same age."""

from collections import deque

import numpy as np


class Delayed:
    def __init__(self):
        self.past = deque(maxlen=1000)

    def control(self, now):
        self.past.appendleft(now.x)
        pulls = [now.weights[j] * (x - self.past[now.ages[j]]) for j, x in now.heard.items()]
        return sum(pulls, np.zeros_like(now.x))
