"""The paper's average, as a user would write it."""

import numpy as np


class Average:
    def reference(self, now):
        return np.mean([now.x, *now.heard.values()], axis=0)
