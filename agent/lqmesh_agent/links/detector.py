"""When a link is evicted: after a silence, or after its connection has closed."""

import math
from collections.abc import Callable

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import NEVER, Timing
from lqmesh_agent.links.lifecycle import Phase, Trigger
from lqmesh_agent.links.link import Link
from lqmesh_agent.links.neighborhood import Neighborhood

RECONNECT_GRACE_S = 0.5
"""How long a reset TCP connection may take to come back before its peer counts as dead."""


class Detector:
    def __init__(
        self,
        timing: Timing,
        neighborhood: Neighborhood,
        clock: StepClock,
        slack_s: Callable[[], float],
    ) -> None:
        self.slack_s = slack_s
        """How much longer a live neighbor may stay silent, because the host is saturated."""
        self._timeout_s = timing.timeout_s
        paced_grace_s = 0.4 * timing.wait * timing.wall_period_s or math.inf
        self._grace_s = min(RECONNECT_GRACE_S, timing.timeout_s, paced_grace_s)
        self._neighborhood = neighborhood
        self._clock = clock

    def check(self, link: Link, now_s: float) -> None:
        """Act on whichever of the link's deadlines has passed."""
        if link.life.phase is Phase.GONE:
            return  # the check of another link has removed it
        if self._is_overdue(link.liveness.give_up_s, now_s):
            self._neighborhood.give_up(link, now_s)
        elif now_s >= self.closure_deadline_s(link):
            self._on_closure(link, now_s)
        elif link.life.phase is Phase.OFFERED:
            if self._is_overdue(link.liveness.handshake_s + self._timeout_s, now_s):
                self._neighborhood.apply(link, Trigger.SILENCE, now_s)
        elif self._is_overdue(link.heard_s + self._timeout_s, now_s):
            self._on_silence(link, now_s)

    def _on_closure(self, link: Link, now_s: float) -> None:
        neighborhood = self._neighborhood
        link.liveness.presume_dead(link.life.is_up and not link.peer.may_reconnect)
        neighborhood.apply(link, Trigger.CLOSED, now_s)
        neighborhood.links.clear_closure(link)
        if not link.life.wanted:
            neighborhood.apply(link, Trigger.DECLINED, now_s)

    def _on_silence(self, link: Link, now_s: float) -> None:
        neighborhood, life, peer = self._neighborhood, link.life, link.peer
        if life.is_up:
            neighborhood.apply(link, Trigger.SILENCE, now_s)
        may_return = life.wanted or (peer.connected and life.end == NEVER)
        if link.liveness.presumed_dead or not may_return:
            neighborhood.apply(link, Trigger.DECLINED, now_s)
        elif peer.may_reconnect or not peer.connected:
            neighborhood.apply(link, Trigger.SILENCE, now_s)

    def closure_deadline_s(self, link: Link) -> float:
        closed_s = link.liveness.closed_s
        if closed_s is None:
            return math.inf
        expected = link.life.until <= self._clock.step
        return closed_s + (self._grace_s if link.peer.may_reconnect and not expected else 0.0)

    def discount(self, stall_s: float, now_s: float) -> None:
        """Do not count a time in which this agent was not listening as its neighbors' silence."""
        for link in self._neighborhood.links.values():
            link.liveness.postpone(stall_s, link.buffer.last_sample_s, now_s)

    def _is_overdue(self, deadline_s: float, now_s: float) -> bool:
        # The slack costs a system call, so it is asked for last.
        return now_s > deadline_s and now_s > deadline_s + self.slack_s()
