"""The timers: show life, ask again for what is overdue, and notice silence."""

import math

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import Timing
from lqmesh_agent.links.detector import Detector
from lqmesh_agent.links.link import Phase
from lqmesh_agent.links.neighborhood import Neighborhood
from lqmesh_agent.protocol.active_links import ActiveLinks

RETRIES_PER_PULSE = 40
"""How much sooner an agent asks while its network is known to lose messages."""
STALL_PULSES = 4
"""An agent that has not run for this long was stopped, or starved of a core."""


class HeartbeatTimer:
    def __init__(
        self,
        timing: Timing,
        neighborhood: Neighborhood,
        detector: Detector,
        roster: ActiveLinks,
        position: StepClock,
        now_s: float,
        *,
        gated: bool,
    ) -> None:
        self.gated = gated
        self.stall_s = STALL_PULSES * timing.pulse_s
        self._pulse_s = timing.pulse_s
        self._neighborhood = neighborhood
        self._detector = detector
        self._roster = roster
        self._position = position
        self._awake_s = self._asked_s = now_s
        # At the gate nobody is evicted, and asking again would only slow a crowded start.
        self._round_s = now_s + self._pulse_s + (detector.slack_s() if gated else 0.0)

    def open_gate(self, now_s: float) -> None:
        self.check(now_s)
        self.gated, self._round_s = False, min(self._round_s, now_s + self._pulse_s)

    @property
    def deadline_s(self) -> float:
        links, position, round_s = self._neighborhood.links, self._position, self._round_s
        if self.gated:
            if not self._is_awaited and all(x.settled or not x.peer for x in links.values()):
                round_s = math.inf  # a thousand agents at the gate must leave the cores to the rest
        elif not position.paced and all(x.in_use and x.settled for x in links.values()):
            # In lockstep each step proves that all neighbors live, and shows them the same.
            round_s = max(round_s, position.published_s + self._pulse_s)
        return min(round_s, self._retry_s, *map(self._detector.closure_deadline_s, links.closed))

    @property
    def _is_awaited(self) -> bool:
        """Whether a neighbor's gate has opened first, so that it counts this agent's silence."""
        return self.gated and any(link.samples for link in self._neighborhood.links.values())

    @property
    def _retry_s(self) -> float:
        if self._asked_s >= self._neighborhood.lossy_until_s:
            return math.inf
        # Back off as the wait grows, so that a slow link is not flooded with asks in flight.
        waited_s = max(0.0, self._asked_s - self._position.published_s)
        trips_s = [link.round_trip_s for link in self._roster.missing]
        soonest_s = max(self._pulse_s / RETRIES_PER_PULSE, waited_s / 2, *trips_s)
        pause_s = min(soonest_s, self._pulse_s / 2)
        return self._position.published_s + waited_s + pause_s

    def wake(self, now_s: float) -> None:
        """Account for the time since the agent last ran, before any timer is read or set."""
        # Steady lockstep checks no timer, so each sample that it publishes counts as having run.
        gap_s, self._awake_s = now_s - max(self._awake_s, self._position.published_s), now_s
        if self.gated or gap_s > self.stall_s:
            self._detector.forgive(gap_s, now_s)
        if self._is_awaited:
            self._round_s = min(self._round_s, now_s + self._pulse_s)

    def check(self, now_s: float) -> None:
        self.wake(now_s)
        links = self._neighborhood.links
        for link in list(links.values() if now_s >= self._round_s else links.closed):
            self._detector.check(link, now_s)

    def beat(self, now_s: float) -> None:
        neighborhood, roster, position = self._neighborhood, self._roster, self._position
        round_due = now_s >= self._round_s
        if not round_due and now_s < self._retry_s:
            return
        # A sample shows life as well as a pulse does.
        quiet = round_due and now_s >= position.published_s + self._pulse_s
        lossy = now_s < neighborhood.lossy_until_s
        self._asked_s = now_s
        if round_due:
            # On a saturated host, pulses at the full rate would be most of the load.
            slack_s = self._detector.slack_s() if quiet else 0.0
            self._round_s = now_s + self._pulse_s + min(slack_s, 2 * self._pulse_s)
        for link in neighborhood.links.values():
            # A neighbor that waits too repeats its samples unasked, so asking only saves time.
            awaited = link in roster.barriers or (
                lossy and link in roster.missing and not position.paced
            )
            if link.phase is Phase.CALLING and not round_due:
                continue
            if link.phase is not Phase.LIVE or not link.settled or (awaited and (quiet or lossy)):
                neighborhood.pulse(link, now_s, ask=True)
            elif quiet and (link.samples or not self.gated):
                neighborhood.pulse(link, now_s, ask=False)
