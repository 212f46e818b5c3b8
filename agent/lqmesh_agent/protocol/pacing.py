"""Paced runs: when the clock starts, what stands in for a late sample, and what is late."""

from typing import Any

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import Timing
from lqmesh_agent.control.hearing import Contact
from lqmesh_agent.links.neighborhood import Neighborhood
from lqmesh_agent.protocol.active_links import ActiveLinks
from lqmesh_agent.protocol.reporter import Reporter
from lqmesh_agent.protocol.skipping import Skipping

MAX_LAG_STEPS = 128
"""A paced agent that is further behind skips to the present instead of catching up."""


class Pacing:
    def __init__(
        self,
        timing: Timing,
        clock: StepClock,
        active: ActiveLinks,
        skipping: Skipping,
        reporter: Reporter,
    ) -> None:
        self.wait_s = timing.wait * timing.wall_period_s
        """How long after its own sample an agent waits for its neighbors'."""
        self._max_lag_s = min(timing.timeout_s, MAX_LAG_STEPS * timing.wall_period_s)
        self._clock = clock
        self._active = active
        self._skipping = skipping
        self._reporter = reporter

    def start_clock(self, neighborhood: Neighborhood, now_s: float) -> float:
        """Answer the roll call, and start the clock if all have. Return when to call again."""
        clock, roll_call, me = self._clock, neighborhood.roll_call, neighborhood.me.incarnation
        met = [link.peer.incarnation for link in neighborhood.links.values() if link.life.is_up]
        if me not in roll_call.ready:
            neighborhood.spread_roll_call([me], met, now_s)
        if roll_call.is_over(now_s):
            clock.follow(0.0 if met else clock.step * clock.wall_period_s, now_s)
            for link in neighborhood.links.values():
                neighborhood.announce(link, now_s)
        return roll_call.deadline_s

    def boundary_reached(self, now_s: float) -> bool:
        """Say whether the present boundary's time has come, or else set when to wake."""
        clock = self._clock
        clock.wake_s = due_s = clock.boundary_s(clock.step)
        if now_s - due_s > self._max_lag_s and self._skipping.skip_to(clock.step_at(now_s)):
            clock.wake_s = now_s
            return False
        return now_s >= due_s

    def newest_samples(self) -> tuple[list[Any], list[Contact]]:
        """Return the samples to use and their senders. A link with none yet is left out."""
        step, samples, contacts, stale = self._clock.step, [], [], []
        for link, contact in zip(self._active.in_use, self._active.contacts, strict=True):
            used = step if step in link.buffer.samples else link.buffer.newest(step)
            if used != step:
                stale.append([step, contact.incarnation, used])
                self._active.missing.discard(link)
            if used is not None:
                samples.append(link.buffer.samples[used])
                contacts.append(contact)
        if stale:
            self._reporter.stale(stale)
        return samples, contacts

    def lateness_s(self) -> float:
        """Return how late this boundary was reached, and count what that and the wait cost."""
        clock, reporter = self._clock, self._reporter
        if any(link.life.due == clock.step for link in self._active.barriers):
            reporter.mark_inexact()  # the step went without a link that was due
        lateness_s = max(0.0, clock.published_s - clock.boundary_s(clock.step))
        if lateness_s > self.wait_s:
            reporter.counts["overruns"] += 1
        return lateness_s
