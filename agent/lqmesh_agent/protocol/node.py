"""The protocol's one entry point: an agent's walk from boundary to boundary."""

import math
from collections import deque
from typing import Any

from lqmesh_agent import wire
from lqmesh_agent.config import NEVER, AgentConfig
from lqmesh_agent.plants import Body
from lqmesh_agent.protocol.journal import Journal
from lqmesh_agent.protocol.link import MAX_SAMPLES, PRUNE_AT_SAMPLES, Link, Phase
from lqmesh_agent.protocol.neighborhood import Neighborhood
from lqmesh_agent.protocol.output import Ending, Exit, Output
from lqmesh_agent.protocol.position import Position

MAX_STEPS_PER_CALL = 256
MAX_LAG_PERIODS = 128
"""A paced agent that is further behind skips to the present instead of catching up."""
HALT_WAIT_S = 0.25


class Node:
    """One agent's protocol state. After each call, the host drains `output`.

    The host calls `tick` no later than `deadline_s`. A gated node links up, but takes no step
    before `start`.
    """

    def __init__(
        self, config: AgentConfig, body: Body, me: wire.Hello, now_s: float, *, gated: bool = False
    ) -> None:
        timing = config.timing
        self.output = Output()
        self.position = Position(config)
        self._paced = timing.speed is not None
        max_age_s = (0.05 if timing.wall_period_s < 0.05 else 0.0) if self._paced else 0.25
        self.journal = Journal(me[:3], len(config.state), max_age_s, self.output)
        self.neighborhood = Neighborhood(config, me, self.position, self.journal, self.output)
        self.in_use: list[Link] = []
        self.begun = False
        self.done = False
        self._me = me
        self._body = body
        self._timing = timing
        self._gated = gated
        self._events = deque(sorted(config.events, key=lambda event: event.period))
        self._encode = wire.sample_encoder(wire.sample_header(*me[:3]))
        self._ending: Exit | None = None
        self._closing_until_s: float | None = None
        self._published = False
        self._published_s = -math.inf
        self._missing: set[Link] = set()
        self._barriers: list[Link] = []
        self._review_period = 0
        self._wake_s = self._ticked_s = self._pulsed_s = self._asked_s = now_s
        for neighbor in config.neighbors:
            self.neighborhood.expect(neighbor, now_s)

    # Input from the network

    def receive(self, frame: bytes, now_s: float) -> None:
        try:
            if frame[:1] == wire.SAMPLE_TOPIC:
                self._receive_sample(frame, now_s)
            else:
                self._receive_link_message(frame, now_s)
        except wire.BadMessage as bad:
            self.count_drop(bad)
            return
        if not self._missing or self.neighborhood.changed:
            self._advance(now_s)

    def arrived(self, hello: bytes, now_s: float) -> None:
        """Take in a subscriber's hello, without its topic."""
        try:
            self.neighborhood.arrived(wire.decode(hello, wire.Hello), now_s)
        except wire.BadMessage as bad:
            self.count_drop(bad)
            if other := wire.other_version(hello):
                reason = f"it speaks protocol version {wire.VERSION}, not {other[0]}"
                self.neighborhood.refuse(other[1], "?", reason)
        self._advance(now_s)

    def departed(self, hello: bytes, now_s: float) -> None:
        """Take in that the connection which said this hello has closed."""
        try:
            self.neighborhood.departed(wire.decode(hello, wire.Hello), now_s)
        except wire.BadMessage:
            return  # counted when it arrived
        self._advance(now_s)

    def count_drop(self, bad: wire.BadMessage) -> None:
        self.journal.counts[f"dropped_{bad}"] += 1

    def _receive_sample(self, frame: bytes, now_s: float) -> None:
        header, period, state, clock = wire.decode_sample(frame)
        link = self.neighborhood.by_incarnation.get(header[3])
        if link is None or header != link.header:
            raise wire.BadMessage("foreign")
        wire.check_state(state, self._me.state_size)
        if link.phase is not Phase.LIVE:
            return
        if period in link.samples or period < link.oldest_period:
            raise wire.BadMessage("replayed")
        link.heard_s = now_s
        if period > link.peer_period:
            link.peer_period = period
        if clock is not None:
            self.position.follow(clock, now_s)
        if self._barriers and link in self._barriers:
            self.neighborhood.changed = True
        self._keep(link, period, state)

    def _receive_link_message(self, frame: bytes, now_s: float) -> None:
        message: wire.Pulse | wire.Refusal
        message = wire.decode(frame[wire.LINK_TOPIC_BYTES :], wire.Pulse, wire.Refusal)  # type: ignore[misc]
        if isinstance(message, wire.Refusal):
            self.neighborhood.refused(message)
            return
        for _, state in message.samples:
            wire.check_state(state, self._me.state_size)
        link = self.neighborhood.pulsed(message, now_s)
        for period, state in message.samples if link else ():
            if link and period not in link.samples and period >= link.oldest_period:
                if link in self._missing and link.start < period == self.position.period:
                    self.neighborhood.notice_loss(now_s)
                self._keep(link, period, state)
        if self.neighborhood.heard_halt:
            self.halt(now_s)

    def _keep(self, link: Link, period: int, state: Any) -> None:
        current = self.position.period
        if period > current + 1 and not link.counts_at(period):
            return
        if len(link.samples) >= PRUNE_AT_SAMPLES:
            link.prune(current)
            if len(link.samples) >= MAX_SAMPLES and period != current:
                return
        link.samples[period] = state
        if period == current:
            self._missing.discard(link)

    # Input from the host

    @property
    def ready(self) -> bool:
        """Whether every link that is known from the start has come up."""
        return all(link.due is None for link in self.neighborhood.links.values())

    def start(self, origin_s: float, now_s: float) -> None:
        """Open the gate. In a paced run, boundary 0 lies at `origin_s`."""
        self._gated = False
        self.neighborhood.forgive(self._timing.patience_s, now_s)
        self.position.follow(now_s - origin_s, now_s)
        self._ticked_s = now_s
        self._advance(now_s)

    def link(self, address: str, now_s: float) -> None:
        if address != self._me.address and self._ending is None:
            self.neighborhood.call(address, now_s, "command")
            self._advance(now_s)

    def unlink(self, name: str, now_s: float) -> None:
        until = self.position.first_unpublished + self._paced
        for link in list(self.neighborhood.links.values()):
            if name in (link.name, link.address):
                self.neighborhood.end(link, until, now_s)
        self._advance(now_s)

    def leave(self, now_s: float, ending: Ending = "left", reason: str = "") -> None:
        """End at the first boundary that the neighbors have no sample of."""
        if self._ending is None:
            self._ending = Exit(ending, reason)
            self.position.stop_period = self.position.first_unpublished
            self._review_period = 0
            self._advance(now_s)

    def halt(self, now_s: float) -> None:
        """End at once, and have the neighbors end too: the whole run is over."""
        if self._closing_until_s is None:
            self._ending = Exit("halted")
            self._close(now_s)
            self._advance(now_s)

    @property
    def deadline_s(self) -> float:
        deadline_s = min(self._wake_s, self.journal.due_s, self._pulsed_s + self._timing.pulse_s)
        if self._asked_s < self.neighborhood.lossy_until_s:
            deadline_s = min(deadline_s, self._next_ask_s())
        closures = map(self.neighborhood.closure_deadline_s, self.neighborhood.links.values())
        return min(deadline_s, *closures, math.inf)

    def tick(self, now_s: float) -> None:
        if self.done:
            return
        neighborhood, pulse_s = self.neighborhood, self._timing.pulse_s
        stall_s, self._ticked_s = now_s - self._ticked_s, now_s
        if self._gated or stall_s > 3 * pulse_s:
            neighborhood.forgive(stall_s, now_s)
        round_due = now_s >= self._pulsed_s + pulse_s
        for link in list(neighborhood.links.values()):
            if round_due or link.closed_s is not None:
                neighborhood.check(link, now_s)
        self._advance(now_s, may_hold=True)
        if round_due or (
            self._asked_s < neighborhood.lossy_until_s and now_s >= self._next_ask_s()
        ):
            self._send_pulses(now_s, round_due)
        if now_s >= self.journal.due_s:
            self.journal.flush()

    def _next_ask_s(self) -> float:
        return max(self._asked_s, self._published_s) + self._timing.pulse_s / 40

    def _send_pulses(self, now_s: float, round_due: bool) -> None:
        """Ask for what is overdue, and show life where no sample has shown it."""
        self._asked_s = now_s
        quiet = round_due and self._published_s <= self._pulsed_s
        if round_due:
            self._pulsed_s = now_s
        overdue = quiet or now_s < self.neighborhood.lossy_until_s
        for link in self.neighborhood.links.values():
            calling = link.phase is Phase.CALLING
            awaited = link in self._barriers or (link in self._missing and not self._paced)
            if calling and not round_due:
                continue
            if calling or link.phase is Phase.OFFERED or not link.settled or (awaited and overdue):
                self.neighborhood.pulse(link, now_s, ask=True)
            elif quiet and not self._gated:
                self.neighborhood.pulse(link, now_s, ask=False)

    # The walk

    def _advance(self, now_s: float, may_hold: bool = False) -> None:
        """Go as far as the samples and the clock allow.

        Only `tick` may hold a sample, because the host calls it with its sockets drained.
        """
        position = self.position
        self._wake_s = math.inf
        for _ in range(MAX_STEPS_PER_CALL):
            if self.neighborhood.changed or position.period >= self._review_period:
                self._review(now_s)
                if self._closing_until_s is not None:
                    self._exit_when_released(now_s)
                    return
                if not self._published and not self._arrive(now_s):
                    return
            if not self._published:
                if self._paced and not self._boundary_reached(now_s):
                    return
                self._publish(now_s)
            if (self._missing or self._barriers or not self.in_use) and self._waits(
                now_s, may_hold
            ):
                return
            self._step(now_s)
        self._wake_s = now_s

    def _publish(self, now_s: float) -> None:
        position = self.position
        period, state = position.period, self._body.state
        clock = position.clock(now_s) if self._paced else None
        self.output.frames.append(self._encode(period, state, clock))
        position.recent.append((period, state))
        self._published, self._published_s = True, now_s
        self._missing = {link for link in self.in_use if period not in link.samples}

    def _waits(self, now_s: float, may_hold: bool) -> bool:
        if not self._paced:
            return bool(self._missing or self._barriers) or self._idles(now_s)
        if not (self._missing or self._barriers):
            return False
        self._wake_s = self._published_s + self._timing.wait * self._timing.wall_period_s
        return not may_hold or now_s < self._wake_s

    def _idles(self, now_s: float) -> bool:
        """Slow a lone lockstep agent, which would leave any later neighbor far behind."""
        timing = self._timing
        bereft = any(
            link.lost_s is not None and now_s < link.lost_s + timing.patience_s
            for link in self.neighborhood.links.values()
        )
        scripted = self._events or self.position.stop_period < NEVER or self._awaits_script()
        if self._ending or (scripted and not bereft):
            return False
        self._wake_s = self._published_s + timing.pulse_s
        return now_s < self._wake_s

    def _awaits_script(self) -> bool:
        period = self.position.period
        return any(link.windows[-1][0] > period for link in self.neighborhood.links.values())

    def _step(self, now_s: float) -> None:
        position = self.position
        period, state = position.period, self._body.state
        if self._paced:
            samples = self._newest_samples(period)
            self._record_lateness(period)
        else:
            samples = [link.samples[period] for link in self.in_use]
        self.journal.row(period, state, self._body.step(samples), now_s)
        position.period = period + 1
        self._published = False

    def _newest_samples(self, period: int) -> list[Any]:
        samples = []
        for link in self.in_use:
            used = period if period in link.samples else link.newest(period)
            if used != period:
                self.journal.held(period, link.header[3], used)
            if used is not None:
                samples.append(link.samples[used])
        self.journal.counts["doubts"] += any(link.due == period for link in self._barriers)
        self._missing.clear()
        return samples

    def _record_lateness(self, period: int) -> None:
        timing = self._timing
        lateness_s = max(0.0, self._published_s - self.position.boundary_s(period))
        self.journal.lateness(lateness_s)
        if lateness_s > timing.wait * timing.wall_period_s:
            self.journal.counts["overruns"] += 1

    def _boundary_reached(self, now_s: float) -> bool:
        position = self.position
        self._wake_s = boundary_s = position.boundary_s(position.period)
        if now_s < boundary_s:
            return False
        limit_s = min(self._timing.timeout_s, MAX_LAG_PERIODS * position.wall_period_s)
        if now_s - boundary_s > max(limit_s, position.wall_period_s):
            self._skip_to(position.period_at(now_s))
            self._wake_s = now_s
            return position.period == position.period_at(now_s) < self._review_period
        return True

    def _skip_to(self, period: int) -> None:
        """Move on without stepping, to where the neighbors are. The state stays as it is."""
        position = self.position
        period = min(
            period, position.stop_period, self._events[0].period if self._events else NEVER
        )
        if period <= position.period:
            return
        if position.recent:
            self.journal.counts["doubts"] += 1
            self.journal.event(position.period, "skipped", to=period, cause="fell behind")
            self.journal.flush()
        position.period, self._review_period = period, 0

    # Boundaries at which something changes

    def _review(self, now_s: float) -> None:
        """Work out which links count now, what else to wait for, and when to look again."""
        neighborhood, period = self.neighborhood, self.position.period
        links = list(neighborhood.links.values())
        neighborhood.changed = False
        if period < self.position.stop_period and self._closing_until_s is None and not self._gated:
            self._use([link for link in links if link.counts_at(period)], now_s)
        barriers = []
        for link in links:
            owed = link.counts_at(period - 1) and link.peer_period < period
            if link.phase is not Phase.LIVE:
                pins = [pin for pin in (link.due, link.offer) if pin is not None]
                if pins and (period in pins if self._paced else min(pins) <= period):
                    barriers.append(link)
            elif owed and not (link.in_use or self._paced):
                barriers.append(link)  # it may yet ask for the link's last sample
            elif link.end <= period < self.position.stop_period and not owed:
                neighborhood.retire(link, now_s)
            elif self._out_of_reach(link):
                neighborhood.resynchronize(link, now_s)
        self._barriers = barriers
        if self._published:
            self._missing = {link for link in self.in_use if period not in link.samples}
        changes = [link.next_change(period) for link in links if link.phase is not Phase.CALLING]
        changes += [link.due for link in links if link.due is not None and link.due > period]
        changes += [event.period for event in self._events]
        unfinished = any(link.end <= period for link in neighborhood.links.values())
        again = period + 1 if barriers or unfinished else NEVER
        self._review_period = min(again, self.position.stop_period, *changes, NEVER)
        if neighborhood.changed:
            self._review(now_s)

    def _out_of_reach(self, link: Link) -> bool:
        period = self.position.period
        lacking = link.in_use and period not in link.samples
        return not self._paced and lacking and link.peer_period > period + 1

    def _use(self, links: list[Link], now_s: float) -> None:
        period = self.position.period
        for link in self.in_use:
            if link.in_use and link not in links:
                link.in_use = False
                cause = link.farewell or ("command" if link.until <= period else "script")
                self.journal.event(period, "unlinked", peer=link.name, cause=cause)
                link.cause = "script"
        for link in links:
            if not link.in_use:
                link.in_use = True
                detail = {"peer": link.name, "cause": link.cause, "address": link.address}
                self.journal.event(period, "linked", quiet=link.cause == "start", **detail)
        self.in_use = links
        self.journal.use_neighbors(sorted(link.header[3] for link in links))
        self.neighborhood.name_heirs(links, now_s)

    def _arrive(self, now_s: float) -> bool:
        """Do what precedes the sample of a special boundary; say whether to go on to it."""
        position = self.position
        self._review_period, review_period = 0, self._review_period
        if self._ending is None and not self._may_step(now_s):
            return False
        period = position.period
        if not self.begun and self._ending is None:
            self.begun = True
            self.journal.event(period, "joined", quiet=period == 0)
        if self._events and self._events[0].period <= period and self._ending is None:
            event = self._events.popleft()
            if event.action in ("kill", "leave"):
                self._ending = Exit("killed" if event.action == "kill" else "left")
            else:
                self.journal.event(period, event.action, seconds=event.duration_s, cause="script")
                self.output.actions.append(event)
                self._wake_s = now_s
                return False
        if self._ending is not None or period >= self.position.stop_period:
            self._close(now_s)
            self._exit_when_released(now_s)
            return False
        self._review_period = review_period
        return True

    def _may_step(self, now_s: float) -> bool:
        position, neighborhood = self.position, self.neighborhood
        links = neighborhood.links.values()
        if not self.begun and neighborhood.refusal and not any(link.peer for link in links):
            self._ending = Exit("refused", neighborhood.refusal)
            return True
        if self._gated and position.origin_s is None:
            return False
        if self._gated:
            self._gated, neighborhood.changed, self._wake_s = False, True, now_s
            return False
        under_way = self._paced and position.origin_s is not None
        if under_way and not self.begun:
            neighborhood.stop_waiting(now_s + self._timing.pulse_s)
        starts = [link.start for link in links if link.phase is Phase.LIVE]
        if not self.begun and self._barriers and not (under_way and starts):
            return False
        # A lone agent goes to where its new neighbors are, unless a script will bring them.
        lone = not (self._barriers or self._awaits_script()) and (not self._paced or not self.begun)
        period = position.period
        if lone and starts:
            self._skip_to(min(starts))
        if self._paced and position.origin_s is None:
            position.follow(period * position.wall_period_s, now_s)
        reached = not self._paced or self._boundary_reached(now_s)
        if position.period != period:
            self._wake_s = now_s
            return False
        return reached

    def _close(self, now_s: float) -> None:
        position = self.position
        self._ending = ending = self._ending or Exit("finished")
        wait_s = HALT_WAIT_S if ending.ending == "halted" else self._timing.patience_s
        self._closing_until_s = now_s + wait_s
        self.position.stop_period, self._review_period = position.period, 0
        self._missing.clear()
        if self.begun and ending.ending in ("finished", "halted"):
            if self._paced:
                self.journal.lateness(math.nan)
            self.journal.last_row(position.period, self._body.state, now_s)
        # A failure is a departure like any other to the neighbors; a kill is none they hear of.
        farewell = "left" if ending.ending == "failed" else ending.ending
        self.neighborhood.farewell = "" if farewell == "killed" else farewell
        for link in list(self.neighborhood.links.values()):
            if farewell == "killed":
                self.neighborhood.pulse(link, now_s, ask=True)
            else:
                self.neighborhood.end(link, position.period, now_s)

    def _exit_when_released(self, now_s: float) -> None:
        """Exit once each neighbor has this agent's last sample and its last word."""
        assert self._ending is not None
        assert self._closing_until_s is not None
        period, halted = self.position.period, self._ending.ending == "halted"
        self._barriers = [
            link
            for link in self.neighborhood.links.values()
            if link.phase is Phase.LIVE
            and not (halted and link.farewell == "halted")
            and (
                not (link.settled or link.farewell)
                or (not halted and link.counts_at(period - 1) and link.peer_period < period)
            )
        ]
        self._wake_s = self._closing_until_s
        if self.done or (self._barriers and now_s < self._closing_until_s):
            return
        self.done = True
        ending, reason = self._ending
        quiet = ending in ("finished", "halted")
        self.journal.event(
            period, ending, quiet=quiet, cause=reason, counts=dict(self.journal.counts)
        )
        self.journal.flush()
        self.output.actions.append(self._ending)
