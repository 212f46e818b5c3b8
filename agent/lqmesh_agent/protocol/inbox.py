"""Check what comes from the neighbors, and put each sample where the step will look for it."""

from typing import Any

from lqmesh_agent import wire
from lqmesh_agent.config import NEVER
from lqmesh_agent.protocol.link import MAX_SAMPLES, PRUNE_AT_SAMPLES, Link, Phase
from lqmesh_agent.protocol.neighborhood import Neighborhood
from lqmesh_agent.protocol.position import Position
from lqmesh_agent.protocol.roster import Roster
from lqmesh_agent.samples import NO_CLOCK
from lqmesh_agent.wire import MAX_MAGNITUDE


class Inbox:
    """Raises BadMessage for a frame that must be dropped."""

    def __init__(
        self, state_size: int, neighborhood: Neighborhood, roster: Roster, position: Position
    ) -> None:
        self._state_size = state_size
        self._offset, self._unpack = neighborhood.layout.offset, neighborhood.layout.unpack
        self._senders = neighborhood.by_prefix
        self._neighborhood = neighborhood
        self._roster = roster
        self._position = position

    def take(self, frame: bytes, now_s: float) -> None:
        """Each instruction here counts, since hundreds of agents on a host all wake to cold caches."""
        offset, unpack = self._offset, self._unpack
        link = self._senders.get(frame[:offset])
        if link is None:
            self._take_other(frame, now_s)
            return
        period, clock, state = unpack(frame, offset)
        if type(state) is not float or not abs(state) <= MAX_MAGNITUDE:
            wire.check_state(state, self._state_size)
        position = self._position
        ahead = period - position.period
        if link.in_use and period > link.peer_period and 0 <= ahead <= 1 and not position.paced:
            # In lockstep nearly every sample is such a one: new, and used in the next two steps.
            link.heard_s, link.peer_period, link.samples[period] = now_s, period, state
            if not ahead:
                self._roster.missing.discard(link)
        else:
            self._take_sample(link, period, clock, state, now_s)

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
        if not isinstance(message, wire.Pulse):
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
