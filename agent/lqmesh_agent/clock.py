"""Where an agent stands in time."""

import math
from collections import deque

from lqmesh_agent.config import AgentConfig
from lqmesh_agent.model import State


class StepClock:
    """The next step to take, the samples that may need sending again, and the network's clock."""

    def __init__(self, config: AgentConfig, now_s: float) -> None:
        self.step = config.first_step
        departures = (event.step for event in config.events if event.action in ("kill", "leave"))
        self.stop_step = min((config.timing.last_step, *departures))
        """The first boundary from which this agent takes no step."""
        self.published = False
        """Whether the sample of `step` has gone out."""
        self.published_s = -math.inf
        self.wake_s = now_s
        """When the agent can next go on without any input."""
        self.paced = config.timing.speed is not None
        self.wall_period_s = config.timing.wall_period_s
        # In lockstep a neighbor is at most one step behind, so two samples suffice.
        self.recent: deque[tuple[int, State]] = deque(maxlen=2)
        self.origin_s: float | None = None
        """When boundary 0 lay on this host's clock, once a paced run has begun."""

    @property
    def first_unpublished(self) -> int:
        return self.step + self.published

    def elapsed_s(self, now_s: float) -> float | None:
        """Return the wall seconds since boundary 0."""
        if self.origin_s is None or now_s < self.origin_s:
            return None
        return now_s - self.origin_s

    def follow(self, elapsed_s: float, now_s: float) -> None:
        """Adopt a neighbor's clock if it is ahead.

        Transit only makes a clock look behind, so all agents follow the fastest clock in the
        network, and delays cause no drift.
        """
        if self.paced and (self.origin_s is None or now_s - elapsed_s < self.origin_s):
            self.origin_s = now_s - elapsed_s

    def boundary_s(self, step: int) -> float:
        return math.inf if self.origin_s is None else self.origin_s + step * self.wall_period_s

    def step_at(self, now_s: float) -> int:
        """Return the latest boundary that the clock has passed."""
        elapsed_s = self.elapsed_s(now_s)
        return 0 if elapsed_s is None else int(min(elapsed_s / self.wall_period_s, self.stop_step))
