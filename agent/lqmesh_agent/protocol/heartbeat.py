"""The timers: show life, ask again for what is overdue, and have silence noticed."""

import math

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import Timing
from lqmesh_agent.links.detector import Detector
from lqmesh_agent.links.lifecycle import Phase
from lqmesh_agent.links.neighborhood import Neighborhood
from lqmesh_agent.protocol.active_links import ActiveLinks

RETRIES_PER_HEARTBEAT = 40
"""How much sooner an agent asks while its network is known to lose messages."""
STALL_HEARTBEATS = 4
"""An agent that has not run for this many intervals was stopped, or had no core."""


class HeartbeatTimer:
    def __init__(
        self,
        timing: Timing,
        neighborhood: Neighborhood,
        detector: Detector,
        active: ActiveLinks,
        clock: StepClock,
        now_s: float,
        *,
        gated: bool,
    ) -> None:
        self.gated = gated
        """Whether the agent still waits for the launcher's signal to start."""
        self.stall_s = STALL_HEARTBEATS * timing.heartbeat_s
        self._interval_s = timing.heartbeat_s
        self._neighborhood = neighborhood
        self._detector = detector
        self._active = active
        self._clock = clock
        self._awake_s = self._asked_s = now_s
        self._awaited_s, self._max_awaited_s = math.inf, timing.timeout_s / 2
        # Nobody is evicted before the start, and asking again would slow a start of many agents.
        self._round_s = now_s + self._interval_s + (detector.slack_s() if gated else 0.0)

    def open_gate(self, now_s: float) -> None:
        self.check(now_s)
        self.gated, self._round_s = False, min(self._round_s, now_s + self._interval_s)

    @property
    def deadline_s(self) -> float:
        links, clock, round_s = self._neighborhood.links, self._clock, self._round_s
        if self.gated:
            # Heartbeats before the start would take CPU time from agents that are still starting.
            settled = all(x.delivery.settled or not x.peer.hello for x in links.values())
            if settled and not self._is_awaited:
                round_s = math.inf
        elif not clock.paced and all(
            x.buffer.in_use and x.delivery.settled for x in links.values()
        ):
            # In lockstep each step proves that all neighbors live, and shows them the same.
            round_s = max(round_s, clock.published_s + self._interval_s)
        return min(round_s, self._retry_s, *map(self._detector.closure_deadline_s, links.closed))

    @property
    def _is_awaited(self) -> bool:
        """Whether a neighbor has started first, so that it counts this agent's silence."""
        return self.gated and any(x.buffer.samples for x in self._neighborhood.links.values())

    def holds_up_neighbors(self, now_s: float) -> bool:
        """Say whether running neighbors have waited too long for this agent's gate to open."""
        return now_s > self._awaited_s + self._max_awaited_s

    @property
    def _retry_s(self) -> float:
        if self._asked_s >= self._neighborhood.lossy_until_s:
            return math.inf
        # Back off as the wait grows, so that a slow link is not flooded with requests.
        waited_s = max(0.0, self._asked_s - self._clock.published_s)
        trips_s = [link.delivery.round_trip_s for link in self._active.missing]
        soonest_s = max(self._interval_s / RETRIES_PER_HEARTBEAT, waited_s / 2, *trips_s)
        return max(self._asked_s, self._clock.published_s) + min(soonest_s, self._interval_s / 2)

    def wake(self, now_s: float) -> None:
        """Account for the time since the agent last ran. Call this before any timer is used."""
        # Steady lockstep checks no timer, so each sample that it publishes counts as having run.
        gap_s, self._awake_s = now_s - max(self._awake_s, self._clock.published_s), now_s
        if self.gated or gap_s > self.stall_s:
            self._detector.discount(gap_s, now_s)
        if self._is_awaited:
            self._awaited_s = min(self._awaited_s, now_s)
            self._round_s = min(self._round_s, now_s + self._interval_s)

    def check(self, now_s: float) -> None:
        self.wake(now_s)
        links = self._neighborhood.links
        for link in list(links.values() if now_s >= self._round_s else links.closed):
            self._detector.check(link, now_s)

    def beat(self, now_s: float) -> None:
        neighborhood, active, clock = self._neighborhood, self._active, self._clock
        round_due = now_s >= self._round_s
        if not round_due and now_s < self._retry_s:
            return
        # A recent sample shows life as well as a heartbeat does.
        quiet = round_due and now_s >= clock.published_s + self._interval_s
        lossy = now_s < neighborhood.lossy_until_s
        self._asked_s = now_s
        if round_due:
            # On a saturated host, heartbeats at the full rate would be most of the load.
            slack_s = self._detector.slack_s() if quiet else 0.0
            self._round_s = now_s + self._interval_s + min(slack_s, 2 * self._interval_s)
        for link in neighborhood.links.values():
            if link.life.phase is Phase.CALLING and not round_due:
                continue
            # A waiting neighbor repeats its samples unasked, so asking for one only saves time.
            overdue = lossy and link in active.missing and not clock.paced
            awaited = (overdue or link in active.barriers) and (quiet or lossy)
            if awaited or not (link.life.is_up and link.delivery.settled):
                neighborhood.send_heartbeat(link, now_s, ask=True)
            elif quiet and (link.buffer.samples or not self.gated):
                neighborhood.send_heartbeat(link, now_s, ask=False)
