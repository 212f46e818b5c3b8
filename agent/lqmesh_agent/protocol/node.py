"""The protocol's one entry point: it takes an agent from boundary to boundary."""

from collections import deque
from collections.abc import Callable
from math import inf, nan
from typing import Any

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import NEVER, WATCHING, AgentConfig, LinkWeights, ScriptedEvent
from lqmesh_agent.dynamics.interface import Diverged, Dynamics
from lqmesh_agent.errors import PlantFailure
from lqmesh_agent.events import ENDINGS, is_normal_end
from lqmesh_agent.links.detector import Detector
from lqmesh_agent.links.handshake import Handshake
from lqmesh_agent.links.neighborhood import Neighborhood
from lqmesh_agent.messages import wire
from lqmesh_agent.messages.actions import Exit, Output
from lqmesh_agent.messages.samples import NO_CLOCK
from lqmesh_agent.model import State
from lqmesh_agent.protocol.active_links import ActiveLinks
from lqmesh_agent.protocol.departure import Departure
from lqmesh_agent.protocol.heartbeat import HeartbeatTimer
from lqmesh_agent.protocol.inbox import Inbox
from lqmesh_agent.protocol.pacing import Pacing
from lqmesh_agent.protocol.reporter import Journal, Reporter
from lqmesh_agent.protocol.skipping import Skipping
from lqmesh_agent.protocol.waiting import SampleWaits, Wait

MAX_STEPS_PER_CALL = 256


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
        self._timing = timing = config.timing
        self.output = output = Output()
        self.clock = clock = StepClock(config)
        self.reporter = reporter = Reporter(me, journal, output)
        self.neighborhood = neighborhood = Neighborhood(config, me, clock, reporter, output)
        self.active = active = ActiveLinks(neighborhood, clock, reporter)
        self.begun = self.done = False
        self.tuned_step = 0
        self._handshake = Handshake(timing, neighborhood, clock, reporter, output)
        self._inbox = Inbox(neighborhood, self._handshake, active, clock)
        self._detector = Detector(timing, neighborhood, clock, slack_s)
        self._timer = HeartbeatTimer(
            timing, neighborhood, self._detector, active, clock, now_s, gated=gated
        )
        self._pacing = Pacing(timing, clock, active, reporter)
        self._waits = SampleWaits(timing, clock.step)
        self._dynamics, reporter.listener = dynamics, dynamics.note
        self._has_safety = config.model.safe_distance > 0
        self._keep_published = reporter.published
        self._events = deque(sorted(config.events, key=lambda event: event.step))
        self._skipping = Skipping(timing, neighborhood, active, clock, reporter, self._events)
        layout, self._sends = neighborhood.layout, me.sends
        self._prefix, self._vector = layout.prefix(me), me.sends or me.state_size > 1
        self._pack: Callable[..., bytes] = (
            layout.pack_with_message if me.sends else layout.numbers.pack
        )
        self._unsent = clock.step
        """How many steps came before its first, or had no new message from its law."""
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

    def connected(self, hello: bytes, now_s: float) -> None:
        """Take in a subscriber's hello, without its topic."""
        self._timer.wake(now_s)
        try:
            self._handshake.on_hello(wire.decode_as(wire.Hello, hello), now_s)
        except wire.BadMessage as bad:
            self.count_drop(bad)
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

    def count_drop(self, bad: wire.BadMessage) -> None:
        self.reporter.counts[f"dropped_{bad}"] += 1

    # Commands

    @property
    def ready(self) -> bool:
        """Whether every link that is known from the start has come up."""
        return all(link.life.due is None for link in self.neighborhood.links.values())

    @property
    def messages(self) -> int:
        """In how many steps this agent has sent something new."""
        return self.clock.first_unpublished - self._unsent - self._skipping.skipped_steps

    @property
    def departing(self) -> bool:
        return self._ending is not None

    def start(self, origin_s: float, now_s: float) -> None:
        """Open the gate. In a paced run, boundary 0 lies at `origin_s`."""
        self.clock.follow(now_s - origin_s, now_s)
        self._open_gate(now_s)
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
        elif self._ending is None:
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
        if self._ending is None:
            self._ending = Exit(ending, reason)
            self.clock.stop_step, self.active.valid_until = self.clock.first_unpublished, 0
            self._advance(now_s)

    def halt(self, now_s: float) -> None:
        """End at once, and have the neighbors end too: the whole run is over."""
        if self._departure is None:
            self._depart(Exit("halted"), now_s)

    def tune(self, weights: dict[str, Any], cause: str = "command") -> None:
        """Take new cost weights from the next step on. Raise InputError if they have no gain."""
        before = self._dynamics.describe()
        self.reporter.flush()
        self._dynamics.tune(weights)
        self.tuned_step = self.clock.step
        detail = {"before": before["model"], **self._dynamics.describe()}
        self.reporter.event(self.clock.step, "tuned", cause=cause, **detail)

    # Time

    def next_wait(self, now_s: float) -> Wait:
        neighborhood, active, clock = self.neighborhood, self.active, self.clock
        self._waits.measure(clock.step, now_s)
        # A closed connection and a lossy network both need timers that are shorter than a stall.
        troubled = neighborhood.links.closed or now_s < neighborhood.lossy_until_s
        steady = active.missing and not (clock.paced or active.barriers or troubled)
        if steady and (wait := self._waits.begin(clock.step, now_s)):
            return wait
        return Wait(min(self._wake_s, self.reporter.due_s, self._timer.deadline_s))

    def tick(self, now_s: float) -> None:
        if self.done:
            return
        self._timer.check(now_s)
        self._advance(now_s, may_use_stale=True)
        self._timer.beat(now_s)
        if now_s >= self.reporter.due_s:
            self.reporter.flush()

    # An ordinary boundary

    def _advance(self, now_s: float, may_use_stale: bool = False) -> None:
        """Go as far as the samples and the clock allow.

        Only `tick` may use a stale sample. In other calls, the new one may be unread in the socket.
        """
        clock, active, steps = self.clock, self.active, 0
        self._wake_s = inf
        while steps < MAX_STEPS_PER_CALL:
            special = self.neighborhood.changed or clock.step >= active.valid_until
            if special and not self._handle_changes(now_s):
                return
            if not clock.published:
                if clock.paced and not self._boundary_reached(now_s):
                    return
                try:
                    self._publish(now_s)
                except PlantFailure as failure:
                    self._fail(failure, now_s)
                    return
            if active.missing or active.barriers:
                if not clock.paced:
                    return
                self._wake_s = clock.published_s + self._pacing.wait_s
                if not may_use_stale or now_s < self._wake_s:
                    return
            elif not (active.in_use or clock.paced) and self._idles(now_s):
                return
            try:
                self._take_step(now_s)
            except PlantFailure as failure:
                self._fail(failure, now_s)
                return
            steps += 1
        self._wake_s = now_s

    def _publish(self, now_s: float) -> None:
        clock, in_use, pack = self.clock, self.active.in_use, self._pack
        if now_s - clock.published_s > self._timer.stall_s:
            # Account for our own stall before `published_s` changes, or it would count as the
            # neighbors' silence.
            self._timer.wake(now_s)
        step, dynamics = clock.step, self._dynamics
        sample: Any = dynamics.sample(step, len(in_use))
        if self._sends:
            sample = self._add_message(sample)
        self._keep_published(step, dynamics.state, dynamics.extras)
        if not clock.paced or (elapsed_s := clock.elapsed_s(now_s)) is None:
            elapsed_s = NO_CLOCK
        numbers = pack(step, elapsed_s, *sample) if self._vector else pack(step, elapsed_s, sample)
        self.output.frames.append(self._prefix + numbers)
        clock.recent.append((step, sample))
        clock.published, clock.published_s = True, now_s
        for link in in_use:
            if step not in link.buffer.samples:
                self.active.missing.add(link)

    def _add_message(self, sample: State) -> State:
        dynamics = self._dynamics
        listeners = dynamics.count_listeners(self.active.foreseen())
        sample, message = dynamics.send(sample, listeners)
        self.reporter.law(self.clock.step, dynamics.logs, listeners, message)
        self._unsent += message is None
        return sample

    def _fail(self, failure: PlantFailure, now_s: float) -> None:
        ending = "diverged" if isinstance(failure, Diverged) else "failed"
        self._depart(Exit(ending, str(failure)), now_s)

    def _take_step(self, now_s: float) -> None:
        clock, dynamics, active = self.clock, self._dynamics, self.active
        step, state, samples = clock.step, dynamics.state, []
        if clock.paced:
            for link in active.in_use:
                if step not in link.buffer.samples:
                    dynamics.note(step, "late", {"peer": link.peer.name})
            reference = dynamics.advance(*self._pacing.newest_samples())
            late_s = self._pacing.lateness_s()
        else:
            for link in active.in_use:
                samples.append(link.buffer.pop(step))
            reference, late_s = dynamics.advance(samples, active.contacts), nan
        if dynamics.logs:
            self.reporter.law(step, dynamics.logs)
        if self._sends:
            active.note_step()
        self.reporter.row(step, state, reference, late_s, dynamics.extras, now_s)
        clock.step, clock.published = step + 1, False

    def _idles(self, now_s: float) -> bool:
        """Slow a lone lockstep agent, which would leave any later neighbor far behind."""
        clock, timing = self.clock, self._timing
        if self._ending or max(self.active.starts(), default=0) > clock.step:
            return False
        losses_s = (link.liveness.lost_s for link in self.neighborhood.links.values())
        may_return = any(s is not None and now_s < s + timing.patience_s for s in losses_s)
        scripted = self._events or clock.stop_step < NEVER or self.active.awaits_script()
        self._wake_s = clock.published_s + timing.heartbeat_s
        return now_s < self._wake_s and (may_return or not scripted)

    def _boundary_reached(self, now_s: float) -> bool:
        clock = self.clock
        self._wake_s = due_s = clock.boundary_s(clock.step)
        if now_s - due_s > self._pacing.max_lag_s and self._skipping.skip_to(clock.step_at(now_s)):
            self._wake_s = now_s
            return False
        return now_s >= due_s

    # A boundary at which something changes

    def _handle_changes(self, now_s: float) -> bool:
        """Review the links, do what precedes this boundary's sample, and say whether to go on."""
        active, timer = self.active, self._timer
        timer.wake(now_s)
        if self._handshake.heard_halt:
            self.halt(now_s)
        if timer.gated and (self.clock.origin_s is not None or timer.holds_up_neighbors(now_s)):
            self._open_gate(now_s)  # a neighbor has begun
        active.review(now_s, stepping=not (timer.gated or self._departure))
        if self._departure:
            self._exit_when_released(self._departure, now_s)
        elif self.clock.published or self._enter_boundary(now_s):
            active.valid_until = min([active.valid_until, *(e.step for e in self._events)])
            return True
        active.valid_until = 0
        return False

    def _open_gate(self, now_s: float) -> None:
        self._timer.open_gate(now_s)
        self.active.valid_until = 0

    def _enter_boundary(self, now_s: float) -> bool:
        """Join, apply a scripted event or depart, and say whether to publish."""
        refusal, links = self._handshake.refusal, self.neighborhood.links.values()
        if refusal and not (self.begun or self._ending or any(x.peer.hello for x in links)):
            self._ending = Exit("refused", refusal)
        if self._ending is None and not self._may_step(now_s):
            return False
        step = self.clock.step
        if self._ending is None and not self.begun:
            self.begun = True
            self.reporter.begin(step)
        if self._ending is None and self._events and self._events[0].step <= step:
            event = self._events.popleft()
            if event.action not in ("kill", "leave"):
                self._apply_event(event, now_s)
                return False
            self._ending = Exit("killed" if event.action == "kill" else "left")
        if self._ending or step >= self.clock.stop_step:
            self._depart(self._ending or Exit("finished"), now_s)
        return self._departure is None

    def _apply_event(self, event: ScriptedEvent, now_s: float) -> None:
        self._wake_s = now_s
        if event.action == "tune":
            self.tune(event.weights, "script")
        else:
            self.reporter.event(
                self.clock.step, event.action, seconds=event.duration_s, cause="script"
            )
            self.output.actions.append(event)

    def _may_step(self, now_s: float) -> bool:
        clock, active = self.clock, self.active
        if self._timer.gated:
            return False
        starts = active.starts()
        if not self.begun and starts and clock.origin_s is not None:
            # The clock runs, so absent neighbors can no longer be waited for.
            self.neighborhood.stop_waiting(now_s + self._timing.heartbeat_s)
        elif not self.begun and active.barriers:
            return False
        # A lone agent skips to where its new neighbors are, unless a scripted link starts later.
        free = not (active.barriers or active.awaits_script() or (clock.paced and self.begun))
        skipped = free and starts and self._skipping.skip_to(min(starts))
        if skipped or (not clock.paced and self._skipping.merge(now_s)):
            self._wake_s = now_s
            return False
        if clock.paced and clock.origin_s is None:
            if self.ready:
                self._wake_s = self._pacing.start_clock(self.neighborhood, now_s)
            if clock.origin_s is None:
                return False
        return not clock.paced or self._boundary_reached(now_s)

    def _depart(self, ending: Exit, now_s: float) -> None:
        clock, dynamics, patience_s = self.clock, self._dynamics, self._timing.patience_s
        self._ending, clock.stop_step = ending, clock.step
        self.active.missing.clear()
        self.active.valid_until = 0
        if self.begun and not clock.published and is_normal_end(ending.ending):
            dynamics.sample(clock.step, len(self.active.in_use))
            self.reporter.published(clock.step, dynamics.state, dynamics.extras)
        # If this step's sample was sent, every lockstep neighbor must use it, or runs would differ.
        until = (
            clock.first_unpublished if ending.ending == "failed" and not clock.paced else clock.step
        )
        scheduled = [link for link in self.active.in_use if link.life.scheduled(until)]
        self.neighborhood.name_replacements(scheduled, now_s)
        # An agent that has failed is still in the others' way.
        stays = self._has_safety and ending.ending == "failed"
        farewell = "stopped" if stays else ENDINGS[ending.ending].farewell
        self._departure = Departure(ending, farewell, until, self.neighborhood, patience_s, now_s)
        self._exit_when_released(self._departure, now_s)

    def _exit_when_released(self, departure: Departure, now_s: float) -> None:
        self.active.barriers, self._wake_s = departure.awaited(), departure.deadline_s
        if self.done or (self.active.barriers and now_s < departure.deadline_s):
            return
        self.done = True
        ending, cause = departure.exit
        self.reporter.end(self.clock.step, ending, quiet=is_normal_end(ending), cause=cause)
        self.output.actions.append(departure.exit)
