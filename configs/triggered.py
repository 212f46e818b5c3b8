"""Send when |x − x̂| > c·e^(−βt), and steer by u = Σ w·(x̂ⱼ − x̂), where x̂ is what was last sent."""

import numpy as np


class Triggered:
    def __init__(self, threshold, decay):
        self.threshold, self.decay = threshold, decay
        self.sent = None

    def send(self, now):
        limit = self.threshold * np.exp(-self.decay * now.time)
        if self.sent is not None and np.linalg.norm(now.x - self.sent) <= limit:
            return None
        self.sent = now.x
        return now.x

    def control(self, now):
        now.log(drift=np.linalg.norm(now.x - self.sent))
        pulls = [now.weights[j] * (x - self.sent) for j, x in now.heard.items()]
        return sum(pulls, np.zeros_like(now.x))
