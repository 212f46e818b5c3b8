"""Where an agent stands in time."""

import math
from collections import deque

from lqmesh_agent.config import AgentConfig
from lqmesh_agent.model import State


class StepClock:
    """The next period to step, the samples that may need sending again, and the mesh's clock."""

    def __init__(self, config: AgentConfig) -> None:
        self.period = config.first_period
        departures = (event.period for event in config.events if event.action in ("kill", "leave"))
        self.stop_period = min((config.timing.last_period, *departures))
        """The first boundary from which this agent takes no step."""
        self.published = False
        """Whether the sample of `period` has gone out."""
        self.published_s = -math.inf
        self.paced = config.timing.speed is not None
        self.wall_period_s = config.timing.wall_period_s
        # In lockstep a neighbor is at most one period behind, so two samples suffice.
        self.recent: deque[tuple[int, State]] = deque(maxlen=2)
        self.origin_s: float | None = None
        """When boundary 0 lay on this host's clock, once a paced run has begun."""

    @property
    def first_unpublished(self) -> int:
        return self.period + self.published

    def clock(self, now_s: float) -> float | None:
        """Return the wall seconds since boundary 0."""
        if self.origin_s is None or now_s < self.origin_s:
            return None
        return now_s - self.origin_s

    def follow(self, clock: float, now_s: float) -> None:
        """Adopt a neighbor's clock if it is ahead.

        Transit only makes a clock look behind, so nobody ever passes the fastest clock in the
        network: all follow that one, and no delay feeds back into drift.
        """
        if self.paced and (self.origin_s is None or now_s - clock < self.origin_s):
            self.origin_s = now_s - clock

    def boundary_s(self, period: int) -> float:
        return math.inf if self.origin_s is None else self.origin_s + period * self.wall_period_s

    def period_at(self, now_s: float) -> int:
        """Return the latest boundary that the clock has passed."""
        clock = self.clock(now_s)
        return 0 if clock is None else int(min(clock / self.wall_period_s, self.stop_period))
