"""The protocol's one entry point: frames, commands and the time go in, and `output` comes out."""

from collections.abc import Callable
from typing import Any

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import WATCHING, AgentConfig, LinkWeights
from lqmesh_agent.dynamics.interface import Dynamics
from lqmesh_agent.links.detector import Detector
from lqmesh_agent.links.handshake import Handshake
from lqmesh_agent.links.neighborhood import Neighborhood
from lqmesh_agent.messages import wire
from lqmesh_agent.messages.actions import Exit, Output
from lqmesh_agent.protocol.active_links import ActiveLinks
from lqmesh_agent.protocol.changes import Changes
from lqmesh_agent.protocol.heartbeat import HeartbeatTimer
from lqmesh_agent.protocol.inbox import Inbox
from lqmesh_agent.protocol.reporter import Journal, Reporter
from lqmesh_agent.protocol.stepping import Stepping
from lqmesh_agent.protocol.waiting import SampleWaits, Wait


class Node:
    """One agent's protocol state. After each call, the caller empties `output`.

    Between calls it waits as `next_wait` says. A gated node links up, but takes no step before
    `start`.
    """

    def __init__(
        self,
        config: AgentConfig,
        dynamics: Dynamics,
        journal: Journal,
        me: wire.Hello,
        now_s: float,
        *,
        gated: bool = False,
        slack_s: Callable[[], float] = lambda: 0.0,
    ) -> None:
        timing = config.timing
        self.output = output = Output()
        self.clock = clock = StepClock(config, now_s)
        self.reporter = reporter = Reporter(me, journal, output)
        reporter.listener = dynamics.note
        self.neighborhood = neighborhood = Neighborhood(config, me, clock, reporter, output)
        self.active = active = ActiveLinks(neighborhood, clock, reporter)
        self._handshake = handshake = Handshake(timing, neighborhood, clock, reporter, output)
        self._detector = Detector(timing, neighborhood, clock, slack_s)
        self._timer = timer = HeartbeatTimer(
            timing, neighborhood, self._detector, active, clock, now_s, gated=gated
        )
        self.changes = changes = Changes(
            config, dynamics, neighborhood, handshake, active, clock, timer, reporter, output
        )
        self._stepping = Stepping(
            dynamics, neighborhood, active, clock, changes, timer, reporter, output
        )
        self._advance = self._stepping.advance
        self.receive = Inbox(neighborhood, handshake, active, clock, reporter, self._advance).take
        """Takes a frame from a neighbor."""
        self._waits = SampleWaits(timing, clock.step)
        self._has_safety = config.model.safe_distance > 0
        for neighbor in config.neighbors:
            neighborhood.expect(neighbor, now_s)

    # Input from the network

    def connected(self, hello: bytes, now_s: float) -> None:
        """Take in a subscriber's hello, without its topic."""
        self._timer.wake(now_s)
        try:
            self._handshake.on_hello(wire.decode_as(wire.Hello, hello), now_s)
        except wire.BadMessage as bad:
            self.reporter.count_drop(bad)
            if other := wire.other_version(hello):
                reason = f"it speaks protocol version {wire.VERSION}, not {other[0]}"
                self._handshake.refuse(other[1], "?", reason)
        self._advance(now_s)

    def disconnected(self, hello: bytes, now_s: float) -> None:
        """Take in that the connection which said this hello has closed."""
        self._timer.wake(now_s)
        try:
            peer = wire.decode_as(wire.Hello, hello)
        except wire.BadMessage:
            return  # it was counted when it arrived
        if link := self.neighborhood.links.mark_closed(peer, now_s):
            self._detector.check(link, now_s)
        self._advance(now_s)

    # Commands

    @property
    def messages(self) -> int:
        """In how many steps this agent has sent something new."""
        return (
            self.clock.first_unpublished
            - self._stepping.unsent
            - self.changes.skipping.skipped_steps
        )

    @property
    def departing(self) -> bool:
        return self.changes.ending is not None

    def start(self, origin_s: float, now_s: float) -> None:
        """Open the gate. In a paced run, boundary 0 lies at `origin_s`."""
        self.clock.follow(now_s - origin_s, now_s)
        self.changes.open_gate(now_s)
        self._advance(now_s)

    def link(self, address: str, hears: float | None, heard: float | None, now_s: float) -> None:
        """Set a link's weights, making it if need be. None keeps a direction as it is."""
        link, step = self.neighborhood.links.at(address), self.clock.step
        exists = link and link.life.wanted and link.life.scheduled(step)
        old = link.weighting.at(step) if link and exists else LinkWeights((0.0,), (0.0,))
        new = LinkWeights(
            *(o if n is None else (n,) for o, n in zip(old, (hears, heard), strict=True))
        )
        if not any(new.hears + new.heard):
            self.unlink(address, now_s)
        elif not self.departing:
            self.neighborhood.call(address, now_s, "command", new)
            self._advance(now_s)

    def unlink(self, address: str, now_s: float) -> None:
        link = self.neighborhood.links.at(address)
        if link and self._has_safety:
            self.neighborhood.call(address, now_s, "command", WATCHING)
        elif link:
            self.neighborhood.end(link, self.clock.first_unpublished + self.clock.paced, now_s)
        self._advance(now_s)

    def leave(self, now_s: float, ending: str = "left", reason: str = "") -> None:
        """End at the first boundary that the neighbors have no sample of."""
        if not self.departing:
            self.changes.leave(Exit(ending, reason))
            self._advance(now_s)

    def halt(self, now_s: float) -> None:
        self.changes.halt(now_s)

    def tune(self, weights: dict[str, Any]) -> None:
        self.changes.tune(weights, "command")

    # Time

    def next_wait(self, now_s: float) -> Wait:
        neighborhood, active, clock = self.neighborhood, self.active, self.clock
        self._waits.measure(clock.step, now_s)
        # A closed connection and a lossy network both need timers that are shorter than a stall.
        troubled = neighborhood.links.closed or now_s < neighborhood.lossy_until_s
        steady = active.missing and not (clock.paced or active.barriers or troubled)
        if steady and (wait := self._waits.begin(clock.step, now_s)):
            return wait
        return Wait(min(clock.wake_s, self.reporter.due_s, self._timer.deadline_s))

    def tick(self, now_s: float) -> None:
        if self.changes.done:
            return
        self._timer.check(now_s)
        self._advance(now_s, may_use_stale=True)
        self._timer.beat(now_s)
        self.reporter.flush_if_due(now_s)
