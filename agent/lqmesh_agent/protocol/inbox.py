"""Check what comes from the neighbors, and put each sample where the step will look for it."""

from typing import Any

from msgpack import unpackb

from lqmesh_agent import wire
from lqmesh_agent.config import NEVER
from lqmesh_agent.protocol.link import MAX_SAMPLES, PRUNE_AT_SAMPLES, Link, Phase
from lqmesh_agent.protocol.neighborhood import Neighborhood
from lqmesh_agent.protocol.position import Position
from lqmesh_agent.protocol.roster import Roster
from lqmesh_agent.wire import MAX_FRAME_BYTES, MAX_MAGNITUDE, TOPIC_BYTES

_LIVE = Phase.LIVE  # an enum's attribute is slow to look up


class Inbox:
    """Raises BadMessage for a frame that must be dropped."""

    def __init__(
        self, state_size: int, neighborhood: Neighborhood, roster: Roster, position: Position
    ) -> None:
        self._state_size = state_size
        self._scalar = state_size == 1
        self._senders = neighborhood.by_topic
        self._neighborhood = neighborhood
        self._roster = roster
        self._position = position

    def take(self, frame: bytes, now_s: float) -> None:
        """This runs for every sample, so it does its checks in line."""
        link = self._senders.get(frame[:TOPIC_BYTES])
        if link is None or not frame.startswith(link.prefix) or len(frame) > MAX_FRAME_BYTES:
            self._take_other(frame, now_s)
            return
        try:
            period, state, clock = unpackb(frame[len(link.prefix) :])
        except Exception:  # msgpack's errors share no base class
            raise wire.BadMessage("malformed") from None
        if type(period) is not int or not 0 <= period < NEVER:
            raise wire.BadMessage("malformed")
        if not (self._scalar and type(state) is float and abs(state) <= MAX_MAGNITUDE):
            wire.check_state(state, self._state_size)
        if clock is not None and not wire.is_seconds(clock):
            raise wire.BadMessage("malformed")
        if period in link.samples or period < link.oldest_period:
            raise wire.BadMessage("replayed")
        if link.phase is _LIVE:
            link.heard_s = now_s
            if period > link.peer_period:
                link.peer_period = period
            if clock is not None:
                self._position.follow(clock, now_s)
            if link in self._roster.barriers:
                self._neighborhood.changed = True
            self._keep(link, period, state)

    def _take_other(self, frame: bytes, now_s: float) -> None:
        if frame.startswith(wire.SAMPLE_TOPIC):
            raise wire.stray_sample(frame)
        message = wire.decode(frame[TOPIC_BYTES:])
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
