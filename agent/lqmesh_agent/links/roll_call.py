"""How paced agents with no launcher find the moment at which all of them can begin."""

import math
from collections.abc import Iterable


class RollCall:
    """An agent is ready once it has met each listed neighbor, or has given up on it.

    Agents pass on whom they know to be ready, and whom those have met. Once the two sets are the
    same, no agent that is connected with this one is still waiting.
    """

    def __init__(self, patience_s: float) -> None:
        self.ready: set[int] = set()
        self.met: set[int] = set()
        self.deadline_s = math.inf
        """When to begin anyway, since an agent that was met may have died before it was ready."""
        self._patience_s = patience_s

    def add(self, ready: Iterable[int], met: Iterable[int], now_s: float) -> bool:
        """Take in incarnations, and say whether any is new."""
        known = len(self.ready) + len(self.met)
        self.ready.update(ready)
        self.met.update(met)
        if len(self.ready) + len(self.met) == known:
            return False
        self.deadline_s = now_s + self._patience_s
        return True

    def is_over(self, now_s: float) -> bool:
        return self.met <= self.ready or now_s >= self.deadline_s
