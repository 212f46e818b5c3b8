"""The protocol's one entry point: an agent's walk from boundary to boundary."""

from collections import deque
from collections.abc import Callable
from math import inf, nan
from typing import Any

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import NEVER, AgentConfig, ScriptedEvent
from lqmesh_agent.dynamics.interface import Diverged, Dynamics, PlantFailure
from lqmesh_agent.links.detector import Detector
from lqmesh_agent.links.link import Link
from lqmesh_agent.links.neighborhood import Neighborhood
from lqmesh_agent.messages import wire
from lqmesh_agent.messages.actions import Ending, Exit, Output
from lqmesh_agent.messages.samples import NO_CLOCK
from lqmesh_agent.protocol.active_links import ActiveLinks
from lqmesh_agent.protocol.departure import Departure
from lqmesh_agent.protocol.heartbeat import HeartbeatTimer
from lqmesh_agent.protocol.inbox import Inbox
from lqmesh_agent.protocol.reporter import Reporter

MAX_STEPS_PER_CALL = 256
MAX_LAG_PERIODS = 128
"""A paced agent that is further behind skips to the present instead of catching up."""


class Node:
    """One agent's protocol state. After each call, the host drains `output`.

    The host calls `tick` no later than `deadline_s`. A gated node links up, but takes no step
    before `start`.
    """

    def __init__(
        self,
        config: AgentConfig,
        body: Dynamics,
        me: wire.Hello,
        now_s: float,
        *,
        gated: bool = False,
        slack_s: Callable[[], float] = float,
    ) -> None:
        self.output = output = Output()
        self.position = position = StepClock(config)
        self.journal = journal = Reporter(me, len(config.state), output)
        self.neighborhood = neighborhood = Neighborhood(config, me, position, journal, output)
        self.roster = roster = ActiveLinks(neighborhood, position, journal)
        self.begun = False
        self.done = False
        self._inbox = Inbox(me.state_size, neighborhood, roster, position)
        self._detector = detector = Detector(config.timing, neighborhood, position, slack_s)
        self._heartbeat = HeartbeatTimer(
            config.timing, neighborhood, detector, roster, position, now_s, gated=gated
        )
        self._body = body
        self._timing = config.timing
        self._events = deque(sorted(config.events, key=lambda event: event.period))
        self._prefix, self._pack = neighborhood.layout.prefix(me), neighborhood.layout.pack
        self._ending: Exit | None = None
        self._departure: Departure | None = None
        self._wake_s = now_s
        for neighbor in config.neighbors:
            neighborhood.expect(neighbor, now_s)

    # Input from the network

    def receive(self, frame: bytes, now_s: float) -> None:
        try:
            if self._inbox.take(frame, now_s):
                self._advance(now_s)
        except wire.BadMessage as bad:
            self.count_drop(bad)

    def arrived(self, hello: bytes, now_s: float) -> None:
        """Take in a subscriber's hello, without its topic."""
        self._heartbeat.wake(now_s)
        try:
            self.neighborhood.arrived(wire.decode_as(wire.Hello, hello), now_s)
        except wire.BadMessage as bad:
            self.count_drop(bad)
            if other := wire.other_version(hello):
                reason = f"it speaks protocol version {wire.VERSION}, not {other[0]}"
                self.neighborhood.refuse(other[1], "?", reason)
        self._advance(now_s)

    def departed(self, hello: bytes, now_s: float) -> None:
        """Take in that the connection which said this hello has closed."""
        self._heartbeat.wake(now_s)
        try:
            peer = wire.decode_as(wire.Hello, hello)
        except wire.BadMessage:
            return  # counted when it arrived
        if link := self.neighborhood.links.mark_closed(peer, now_s):
            self._detector.check(link, now_s)
        self._advance(now_s)

    def count_drop(self, bad: wire.BadMessage) -> None:
        self.journal.counts[f"dropped_{bad}"] += 1

    # Input from the host

    @property
    def ready(self) -> bool:
        """Whether every link that is known from the start has come up."""
        return all(link.due is None for link in self.neighborhood.links.values())

    def start(self, origin_s: float, now_s: float) -> None:
        """Open the gate. In a paced run, boundary 0 lies at `origin_s`."""
        self.position.follow(now_s - origin_s, now_s)
        self._open_gate(now_s)
        self._advance(now_s)

    def link(self, address: str, now_s: float) -> None:
        if self._ending is None:
            self.neighborhood.call(address, now_s, "command")
            self._advance(now_s)

    def unlink(self, address: str, now_s: float) -> None:
        position = self.position
        if link := self.neighborhood.links.at(address):
            self.neighborhood.end(link, position.first_unpublished + position.paced, now_s)
        self._advance(now_s)

    def leave(self, now_s: float, ending: Ending = "left", reason: str = "") -> None:
        """End at the first boundary that the neighbors have no sample of."""
        if self._ending is None:
            self._ending = Exit(ending, reason)
            self.position.stop_period, self.roster.valid_until = self.position.first_unpublished, 0
            self._advance(now_s)

    def tune(self, weights: dict[str, Any], now_s: float, cause: str = "command") -> None:
        """Take new weights for the next step on. Raise InputError if they have no gain."""
        before = self._body.describe()
        self._body.tune(weights)
        detail = {"before": before["model"], **self._body.describe()}
        self.journal.event(self.position.period, "tuned", cause=cause, **detail)

    @property
    def departing(self) -> bool:
        return self._ending is not None

    def halt(self, now_s: float) -> None:
        """End at once, and have the neighbors end too: the whole run is over."""
        if self._departure is None:
            self._depart(Exit("halted"), now_s)

    @property
    def deadline_s(self) -> float:
        return min(self._wake_s, self.journal.due_s, self._heartbeat.deadline_s)

    def tick(self, now_s: float) -> None:
        if self.done:
            return
        self._heartbeat.check(now_s)
        self._advance(now_s, may_hold=True)
        self._heartbeat.beat(now_s)
        if now_s >= self.journal.due_s:
            self.journal.flush()

    # An ordinary boundary

    def _advance(self, now_s: float, may_hold: bool = False) -> None:
        """Go as far as the samples and the clock allow.

        Only `tick` may hold a sample, because the host calls it with its sockets drained.
        """
        position, roster, steps = self.position, self.roster, 0
        self._wake_s = inf
        while steps < MAX_STEPS_PER_CALL:
            special = self.neighborhood.changed or position.period >= roster.valid_until
            if special and not self._attend_to_changes(now_s):
                return
            if not position.published:
                if position.paced and not self._boundary_reached(now_s):
                    return
                self._publish(now_s)
            if roster.missing or roster.barriers:
                if not position.paced or self._waits(now_s, may_hold):
                    return
            elif not (roster.in_use or position.paced) and self._idles(now_s):
                return
            try:
                self._step(now_s)
            except PlantFailure as failure:
                ending: Ending = "diverged" if isinstance(failure, Diverged) else "failed"
                self._depart(Exit(ending, str(failure)), now_s)
                return
            steps += 1
        self._wake_s = now_s

    def _publish(self, now_s: float) -> None:
        position, in_use, pack = self.position, self.roster.in_use, self._pack
        if now_s - position.published_s > self._heartbeat.stall_s:
            self._heartbeat.wake(now_s)  # or this sample would hide that the agent was stopped
        period = position.period
        state = self._body.sample(period, len(in_use))
        clock = position.clock(now_s) if position.paced else None
        numbers = pack(period, NO_CLOCK if clock is None else clock, state)
        self.output.frames.append(self._prefix + numbers)
        position.recent.append((period, state))
        position.published, position.published_s = True, now_s
        for link in in_use:
            if period not in link.samples:
                self.roster.missing.add(link)

    def _step(self, now_s: float) -> None:
        position, body = self.position, self._body
        period, state, samples = position.period, body.state, []
        following = period + 1
        if position.paced:
            for link in self.roster.in_use:
                samples += self._newest_sample(link, period)
            reference = body.step(samples)
            self._record_timing(period)
        else:
            for link in self.roster.in_use:
                samples.append(link.samples.pop(period))
                link.oldest_period = following
            reference = body.step(samples)
        if body.extras:
            self.journal.extras.extend(body.extras)
        self.journal.row(period, state, reference, now_s)
        position.period, position.published = following, False

    def _idles(self, now_s: float) -> bool:
        """Slow a lone lockstep agent, which would leave any later neighbor far behind."""
        position, timing = self.position, self._timing
        if self._ending or max(self.roster.starts(), default=0) > position.period:
            return False
        bereft = any(
            link.lost_s is not None and now_s < link.lost_s + timing.patience_s
            for link in self.neighborhood.links.values()
        )
        scripted = self._events or position.stop_period < NEVER or self.roster.awaits_script()
        self._wake_s = position.published_s + timing.pulse_s
        return now_s < self._wake_s and (bereft or not scripted)

    # Pacing

    def _boundary_reached(self, now_s: float) -> bool:
        position = self.position
        self._wake_s = boundary_s = position.boundary_s(position.period)
        limit_s = min(self._timing.timeout_s, MAX_LAG_PERIODS * position.wall_period_s)
        if now_s - boundary_s > limit_s and self._skip_to(position.period_at(now_s), now_s):
            return False
        return now_s >= boundary_s

    def _waits(self, now_s: float, may_hold: bool) -> bool:
        position = self.position
        self._wake_s = position.published_s + self._timing.wait * position.wall_period_s
        return not may_hold or now_s < self._wake_s

    def _newest_sample(self, link: Link, period: int) -> list[Any]:
        """Return the sample to use, or none if the link has had none yet."""
        used = period if period in link.samples else link.newest(period)
        if used != period:
            self.journal.held(period, link.incarnation, used)
            self.roster.missing.discard(link)
        return [] if used is None else [link.samples[used]]

    def _record_timing(self, period: int) -> None:
        position = self.position
        if self.roster.barriers and any(link.due == period for link in self.roster.barriers):
            self.journal.counts["doubts"] += 1
        lateness_s = max(0.0, position.published_s - position.boundary_s(period))
        self.journal.lateness(lateness_s)
        if lateness_s > self._timing.wait * position.wall_period_s:
            self.journal.counts["overruns"] += 1

    def _skip_to(self, period: int, now_s: float) -> bool:
        """Move on without stepping, to where the neighbors are; say whether that is further."""
        position = self.position
        period = min(period, position.stop_period, *(event.period for event in self._events))
        if period <= position.period:
            return False
        if position.recent:
            self.journal.counts["doubts"] += 1
            self.journal.event(position.period, "skipped", to=period, cause="fell behind")
            self.journal.flush()
        position.period, self.roster.valid_until, self._wake_s = period, 0, now_s
        return True

    # A boundary at which something changes

    def _attend_to_changes(self, now_s: float) -> bool:
        """Review the links, do what precedes this boundary's sample, and say whether to go on."""
        roster, position, heartbeat = self.roster, self.position, self._heartbeat
        heartbeat.wake(now_s)
        if self.neighborhood.heard_halt and self._departure is None:
            self.halt(now_s)
        if heartbeat.gated and position.origin_s is not None:
            self._open_gate(now_s)  # a neighbor has begun
        roster.review(now_s, stepping=not (heartbeat.gated or self._departure))
        if self._departure:
            self._exit_when_released(self._departure, now_s)
        elif position.published or self._arrive(now_s):
            roster.valid_until = min([roster.valid_until, *(e.period for e in self._events)])
            return True
        roster.valid_until = 0
        return False

    def _open_gate(self, now_s: float) -> None:
        self._heartbeat.open_gate(now_s)
        self.roster.valid_until = 0

    def _arrive(self, now_s: float) -> bool:
        neighborhood, position = self.neighborhood, self.position
        shunned = neighborhood.refusal and not any(x.peer for x in neighborhood.links.values())
        if shunned and not self.begun and self._ending is None:
            self._ending = Exit("refused", str(neighborhood.refusal))
        if self._ending is None and not self._may_step(now_s):
            return False
        period = position.period
        if self._ending is None and not self.begun:
            self.begun = True
            self.journal.event(period, "joined", quiet=period == 0)
        if self._ending is None and self._events and self._events[0].period <= period:
            event = self._events.popleft()
            if event.action not in ("kill", "leave"):
                self._undergo(event, now_s)
                return False
            self._ending = Exit("killed" if event.action == "kill" else "left")
        if self._ending or period >= position.stop_period:
            self._depart(self._ending or Exit("finished"), now_s)
        return self._departure is None

    def _undergo(self, event: ScriptedEvent, now_s: float) -> None:
        self._wake_s = now_s
        if event.action == "tune":
            self.tune(event.weights, now_s, "script")
        else:
            detail = {"seconds": event.duration_s, "cause": "script"}
            self.journal.event(self.position.period, event.action, quiet=False, **detail)
            self.output.actions.append(event)

    def _may_step(self, now_s: float) -> bool:
        position, roster = self.position, self.roster
        if self._heartbeat.gated:
            return False
        starts = roster.starts()
        if not self.begun and starts and position.origin_s is not None:
            # The clock runs, so absent neighbors can no longer be waited for.
            self.neighborhood.stop_waiting(now_s + self._timing.pulse_s)
        elif not self.begun and roster.barriers:
            return False
        # A lone agent goes to where its new neighbors are, unless a script will bring them.
        free = not (roster.barriers or roster.awaits_script() or (position.paced and self.begun))
        if free and starts and self._skip_to(min(starts), now_s):
            return False
        if position.paced and position.origin_s is None:
            position.follow(position.period * position.wall_period_s, now_s)
        return not position.paced or self._boundary_reached(now_s)

    def _depart(self, ending: Exit, now_s: float) -> None:
        position, patience_s = self.position, self._timing.patience_s
        self._ending, position.stop_period = ending, position.period
        self.roster.missing.clear()
        self.roster.valid_until = 0
        if position.published or (self.begun and ending.ending in ("finished", "halted")):
            if not position.published:
                self._body.sample(position.period, len(self.roster.in_use))
            if position.paced:
                self.journal.lateness(nan)
            self.journal.extras.extend(self._body.extras or ())
            self.journal.last_row(position.period, self._body.state, now_s)
        self._departure = Departure(ending, position.period, self.neighborhood, patience_s, now_s)
        self._exit_when_released(self._departure, now_s)

    def _exit_when_released(self, departure: Departure, now_s: float) -> None:
        self.roster.barriers, self._wake_s = departure.awaited(), departure.deadline_s
        if self.done or (self.roster.barriers and now_s < departure.deadline_s):
            return
        self.done = True
        ending, cause = departure.exit
        quiet, counts = ending in ("finished", "halted"), dict(self.journal.counts)
        self.journal.event(self.position.period, ending, quiet=quiet, cause=cause, counts=counts)
        self.journal.flush()
        self.output.actions.append(departure.exit)
