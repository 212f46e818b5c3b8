"""Check what comes from the neighbors, and put each sample where the step will look for it."""

from collections.abc import Callable
from math import hypot
from typing import Any

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import NEVER
from lqmesh_agent.links.handshake import Handshake
from lqmesh_agent.links.link import Link
from lqmesh_agent.links.neighborhood import Neighborhood
from lqmesh_agent.messages import wire
from lqmesh_agent.messages.samples import NO_CLOCK
from lqmesh_agent.messages.wire import MAX_MAGNITUDE
from lqmesh_agent.protocol.active_links import ActiveLinks
from lqmesh_agent.protocol.reporter import Reporter


class Inbox:
    def __init__(
        self,
        neighborhood: Neighborhood,
        handshake: Handshake,
        active: ActiveLinks,
        clock: StepClock,
        reporter: Reporter,
        advance: Callable[[float], None],
    ) -> None:
        """`advance` is called whenever a frame may let the agent go on."""
        self._size = neighborhood.me.state_size
        self._vector = self._size > 1
        self._lockstep = not clock.paced
        self._layout = layout = neighborhood.layout
        self._offset, self._unpack = layout.offset, layout.numbers.unpack_from
        self._links, self._by_prefix = neighborhood.links, neighborhood.links.by_prefix
        self._neighborhood = neighborhood
        self._handshake = handshake
        self._active = active
        self._clock = clock
        self._reporter = reporter
        self._advance = advance

    def take(self, frame: bytes, now_s: float) -> None:
        """Take in one frame. The usual one is a lockstep sample of this step or the next."""
        # This runs for every sample, and Python is slow to call a function that is an attribute.
        offset, unpack, advance = self._offset, self._unpack, self._advance
        sample: Any
        try:
            if (link := self._by_prefix.get(frame[:offset])) is not None:
                if self._vector:
                    step, elapsed_s, *sample = unpack(frame, offset)
                    size = hypot(*sample)
                else:
                    step, elapsed_s, sample = unpack(frame, offset)
                    size = abs(sample)
            elif (link := self._links.by_topic.get(frame[: wire.TOPIC_BYTES])) is not None:
                step, elapsed_s, sample = self._layout.unpack_with_message(frame, link.peer.prefix)
                wire.check_message(sample, self._size)
                size = hypot(*sample)
            else:
                self._take_other(frame, now_s)
                self._advance_if_free(now_s)
                return
            if not size <= MAX_MAGNITUDE:
                self._check(sample, link)
            ahead = step - self._clock.step
            is_timely = self._lockstep and 0 <= ahead <= 1
            is_usual = is_timely and link.buffer.put_newest(step, sample, now_s)
            if not is_usual:
                self._take_sample(link, step, elapsed_s, sample, now_s)
        except wire.BadMessage as bad:
            self._reporter.count_drop(bad)
            return
        if not is_usual:
            self._advance_if_free(now_s)
        elif not ahead:
            missing = self._active.missing
            missing.discard(link)
            if not missing:
                advance(now_s)

    def _advance_if_free(self, now_s: float) -> None:
        if self._neighborhood.changed or not self._active.missing:
            self._advance(now_s)

    def _take_sample(
        self, link: Link, step: int, elapsed_s: float, state: Any, now_s: float
    ) -> None:
        if step >= NEVER or not (elapsed_s == NO_CLOCK or wire.is_seconds(elapsed_s)):
            raise wire.BadMessage("malformed")
        if link.buffer.has_had(step):
            raise wire.BadMessage("replayed")
        if link.life.is_up:
            link.liveness.hear(now_s)
            link.buffer.note_peer_step(step)
            if elapsed_s != NO_CLOCK:
                self._clock.follow(elapsed_s, now_s)
            if link in self._active.barriers:
                self._neighborhood.changed = True
            self._keep(link, step, state)

    def _take_other(self, frame: bytes, now_s: float) -> None:
        if frame.startswith(wire.SAMPLE_TOPIC):
            raise self._layout.fault(frame)
        message = wire.decode(frame[wire.TOPIC_BYTES :])
        if isinstance(message, wire.Refusal):
            self._handshake.on_refusal(message, now_s)
            return
        if not isinstance(message, wire.Heartbeat):
            raise wire.BadMessage("malformed")
        for _, state in message.samples:
            self._check(state, self._links.by_incarnation.get(message.incarnation))
        if (link := self._handshake.on_heartbeat(message, now_s)) is None:
            return
        for step, state in message.samples:
            if not link.buffer.has_had(step):
                if link in self._active.missing and link.life.start < step == self._clock.step:
                    self._neighborhood.notice_loss(now_s)  # the sample's own frame never came
                self._keep(link, step, state)

    def _check(self, sample: Any, sender: Link | None) -> None:
        if sender and sender.peer.hello:
            wire.check_sample(sample, self._size, sender.peer.hello)

    def _keep(self, link: Link, step: int, state: Any) -> None:
        present = self._clock.step
        if step <= present + 1 or link.life.counts_at(step):
            link.buffer.put(step, state, present)
        if step == present:
            self._active.missing.discard(link)
