"""Check what comes from the neighbors, and put each sample where the step will look for it."""

from typing import Any

from lqmesh_agent import wire
from lqmesh_agent.protocol.link import MAX_SAMPLES, PRUNE_AT_SAMPLES, Link, Phase
from lqmesh_agent.protocol.neighborhood import Neighborhood
from lqmesh_agent.protocol.position import Position
from lqmesh_agent.protocol.roster import Roster


class Inbox:
    """Each method raises BadMessage for a frame that must be dropped."""

    def __init__(
        self, state_size: int, neighborhood: Neighborhood, roster: Roster, position: Position
    ) -> None:
        self._state_size = state_size
        self._neighborhood = neighborhood
        self._roster = roster
        self._position = position

    def sample(self, frame: bytes, now_s: float) -> None:
        header, period, state, clock = wire.decode_sample(frame)
        link = self._neighborhood.by_incarnation.get(header[3])
        if link is None or header != link.header:
            raise wire.BadMessage("foreign")
        wire.check_state(state, self._state_size)
        if link.phase is not Phase.LIVE:
            return
        if period in link.samples or period < link.oldest_period:
            raise wire.BadMessage("replayed")
        link.heard_s = now_s
        if period > link.peer_period:
            link.peer_period = period
        if clock is not None:
            self._position.follow(clock, now_s)
        if link in self._roster.barriers:
            self._neighborhood.changed = True
        self._keep(link, period, state)

    def link_message(self, frame: bytes, now_s: float) -> None:
        message = wire.decode(frame[wire.LINK_TOPIC_BYTES :])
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
