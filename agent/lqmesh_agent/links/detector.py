"""Failure detection: what a link's silence, or its closed connection, comes to mean in time."""

import math
from collections.abc import Callable

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import NEVER, Timing
from lqmesh_agent.links.link import Link, Phase
from lqmesh_agent.links.neighborhood import Neighborhood

RECONNECT_GRACE_S = 0.5
"""How long a reset TCP connection may take to come back before its peer counts as dead."""


class Detector:
    def __init__(
        self,
        timing: Timing,
        neighborhood: Neighborhood,
        position: StepClock,
        slack_s: Callable[[], float],
    ) -> None:
        self.slack_s = slack_s
        """How much longer a live neighbor may stay silent, because the host is saturated."""
        self._timeout_s = timing.timeout_s
        paced_grace_s = 0.4 * timing.wait * timing.wall_period_s or math.inf
        self._grace_s = min(RECONNECT_GRACE_S, timing.timeout_s, paced_grace_s)
        self._neighborhood = neighborhood
        self._position = position

    def check(self, link: Link, now_s: float) -> None:
        """Act on whichever of the link's deadlines has passed."""
        neighborhood = self._neighborhood
        if neighborhood.links.get(link.address) is not link:
            return  # forgotten through the check of another
        if now_s >= link.give_up_s:
            neighborhood.give_up(link, now_s)
        elif now_s >= self.closure_deadline_s(link):
            link.presumed_dead = link.phase is Phase.LIVE and not link.may_reconnect
            neighborhood.evict(link, "closed", now_s)
            neighborhood.links.clear_closure(link)
            if not link.wanted:
                neighborhood.forget(link)
        elif link.phase is Phase.OFFERED:
            if self._outlasts_timeout(now_s - link.since_s):
                neighborhood.restart(link, now_s)
        elif self._outlasts_timeout(now_s - link.heard_s):
            if link.phase is Phase.LIVE:
                neighborhood.evict(link, "timeout", now_s)
            if link.presumed_dead or not (link.wanted or (link.connected and link.end == NEVER)):
                neighborhood.forget(link)
            elif link.may_reconnect or not link.connected:
                neighborhood.redial(link, now_s)

    def closure_deadline_s(self, link: Link) -> float:
        if link.closed_s is None:
            return math.inf
        expected = link.until <= self._position.period
        return link.closed_s + (self._grace_s if link.may_reconnect and not expected else 0.0)

    def forgive(self, stall_s: float, now_s: float) -> None:
        """Do not blame the neighbors for a time in which this agent was not listening."""
        for link in self._neighborhood.links.values():
            link.heard_s = min(now_s, link.heard_s + stall_s)
            link.since_s = min(now_s, link.since_s + stall_s)
            link.give_up_s += stall_s
            if link.closed_s is not None:
                link.closed_s = min(now_s, link.closed_s + stall_s)

    def _outlasts_timeout(self, seconds: float) -> bool:
        return seconds > self._timeout_s and seconds > self._timeout_s + self.slack_s()
