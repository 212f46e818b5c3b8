"""The paper's average and the diffusive law, as a user would write them."""

import numpy as np


class Average:
    def reference(self, now):
        return np.mean([now.x, *now.heard.values()], axis=0)


class Pull:
    def control(self, now):
        return sum(message - now.x for message in now.heard.values())
