"""Check what comes from the neighbors, and put each sample where the step will look for it."""

from typing import Any

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import NEVER
from lqmesh_agent.links.link import MAX_SAMPLES, PRUNE_AT_SAMPLES, Link, Phase
from lqmesh_agent.links.neighborhood import Neighborhood
from lqmesh_agent.messages import wire
from lqmesh_agent.messages.samples import NO_CLOCK
from lqmesh_agent.protocol.active_links import ActiveLinks


class Inbox:
    """Raises BadMessage for a frame that must be dropped."""

    def __init__(
        self, state_size: int, neighborhood: Neighborhood, roster: ActiveLinks, position: StepClock
    ) -> None:
        self._state_size = state_size
        self._vector, self._max_square = state_size > 1, wire.MAX_MAGNITUDE**2
        self._lockstep = not position.paced
        self._offset, self._unpack = neighborhood.layout.offset, neighborhood.layout.unpack
        self._senders = neighborhood.links.by_prefix
        self._neighborhood = neighborhood
        self._roster = roster
        self._position = position

    def take(self, frame: bytes, now_s: float) -> bool:
        """Say whether the agent may now be able to go on.

        Each instruction here counts, since hundreds of agents on a host all wake to cold caches.
        """
        offset = self._offset
        link = self._senders.get(frame[:offset])
        if link is None:
            self._take_other(frame, now_s)
        else:
            unpack = self._unpack
            period, clock, state = unpack(frame, offset)
            if self._vector or not state * state <= self._max_square:
                wire.check_state(state, self._state_size)
            if self._lockstep and link.in_use and period > link.peer_period:
                # Nearly every sample is such a one: new, and for this step or the next.
                ahead = period - self._position.period
                if 0 <= ahead <= 1:
                    link.heard_s, link.peer_period, link.samples[period] = now_s, period, state
                    if ahead:
                        return False
                    missing = self._roster.missing
                    missing.discard(link)
                    return not missing
            self._take_sample(link, period, clock, state, now_s)
        return self._neighborhood.changed or not self._roster.missing

    def _take_sample(self, link: Link, period: int, clock: float, state: Any, now_s: float) -> None:
        if period >= NEVER or not (clock == NO_CLOCK or wire.is_seconds(clock)):
            raise wire.BadMessage("malformed")
        if period in link.samples or period < link.oldest_period:
            raise wire.BadMessage("replayed")
        if link.phase is Phase.LIVE:
            link.heard_s = now_s
            link.peer_period = max(link.peer_period, period)
            if clock != NO_CLOCK:
                self._position.follow(clock, now_s)
            if link in self._roster.barriers:
                self._neighborhood.changed = True
            self._keep(link, period, state)

    def _take_other(self, frame: bytes, now_s: float) -> None:
        if frame.startswith(wire.SAMPLE_TOPIC):
            raise self._neighborhood.layout.complaint(frame)
        message = wire.decode(frame[wire.TOPIC_BYTES :])
        if isinstance(message, wire.Refusal):
            self._neighborhood.refused(message)
            return
        if not isinstance(message, wire.Heartbeat):
            raise wire.BadMessage("malformed")
        for _, state in message.samples:
            wire.check_state(state, self._state_size)
        if (link := self._neighborhood.pulsed(message, now_s)) is None:
            return
        for period, state in message.samples:
            if period not in link.samples and period >= link.oldest_period:
                if link in self._roster.missing and link.start < period == self._position.period:
                    self._neighborhood.notice_loss(now_s)  # its own frame should have come first
                self._keep(link, period, state)

    def _keep(self, link: Link, period: int, state: Any) -> None:
        current = self._position.period
        if period > current + 1 and not link.counts_at(period):
            return
        if len(link.samples) >= PRUNE_AT_SAMPLES:
            link.prune(current)
            if len(link.samples) >= MAX_SAMPLES and period != current:
                return
        link.samples[period] = state
        if period == current:
            self._roster.missing.discard(link)
