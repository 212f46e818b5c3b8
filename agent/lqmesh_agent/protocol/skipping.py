"""Skips: an agent moves on to where its neighbors are, with its state unchanged and no step taken."""

from collections.abc import Iterable
from math import inf

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import ScriptedEvent, Timing
from lqmesh_agent.links.neighborhood import Neighborhood
from lqmesh_agent.protocol.active_links import ActiveLinks
from lqmesh_agent.protocol.reporter import Reporter

MAX_CATCH_UP_STEPS = 32
"""A smaller lag is stepped through, since a skip leaves a lag of its own."""
CATCH_UP_TIMEOUTS = 0.25
"""For this fraction of the timeout, lockstep agents try to catch up before they skip."""


class Skipping:
    def __init__(
        self,
        timing: Timing,
        neighborhood: Neighborhood,
        active: ActiveLinks,
        clock: StepClock,
        reporter: Reporter,
        events: Iterable[ScriptedEvent],
    ) -> None:
        """`events` holds the agent's own events that are still to come."""
        self.skipped_steps = 0
        self._catch_up_s = CATCH_UP_TIMEOUTS * timing.timeout_s
        self._neighborhood = neighborhood
        self._active = active
        self._clock = clock
        self._reporter = reporter
        self._events = events
        self._behind_s = inf
        """Since when a neighbor of another lockstep part has waited for this agent to catch up."""

    def skip_to(self, step: int) -> bool:
        """Skip as far toward a step as the agent's own events allow, and say whether it moved."""
        clock, reporter = self._clock, self._reporter
        if (step := self._next_stop(step)) <= clock.step:
            return False
        if clock.recent:
            reporter.mark_inexact()
            reporter.event(clock.step, "skipped", to=step, cause="fell behind")
            reporter.flush()
        self.skipped_steps += step - clock.step
        clock.step, self._active.valid_until = step, 0
        return True

    def merge(self, now_s: float) -> bool:
        """Skip to a lockstep part that has waited too long for this one, and say whether it did."""
        ahead, step = self._active.step_ahead(), self._clock.step
        far = step + MAX_CATCH_UP_STEPS
        self._behind_s = min(self._behind_s, now_s) if ahead > far else inf
        overdue = now_s > self._behind_s + self._catch_up_s
        if not (ahead > far and (overdue or self._neighborhood.merged_at > far)):
            return False
        if self._next_stop(ahead) > step:
            self._neighborhood.leave_behind(ahead, now_s)
        return self.skip_to(ahead)

    def _next_stop(self, step: int) -> int:
        return min(step, self._clock.stop_step, *(event.step for event in self._events))
