"""An agent's links: what the agent asks of them, and the actions of `lifecycle`'s table."""

import math

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import NEVER, PLAIN, AgentConfig, LinkWeights, Neighbor
from lqmesh_agent.events import EventLog
from lqmesh_agent.links import healing
from lqmesh_agent.links.directory import Directory
from lqmesh_agent.links.lifecycle import Action, Phase, Trigger
from lqmesh_agent.links.link import Link
from lqmesh_agent.links.roll_call import RollCall
from lqmesh_agent.messages import wire
from lqmesh_agent.messages.actions import Dial, HangUp, Output
from lqmesh_agent.messages.samples import SampleLayout

MAX_LOST_LINKS = 64
_CAUSES = {
    Trigger.SILENCE: "timeout",
    Trigger.CLOSED: "closed",
    Trigger.RESTARTED: "restarted",
    Trigger.PEER_EPOCH: "the neighbor evicted this agent",
    Trigger.RAN_AHEAD: "the neighbor ran ahead",
    Trigger.MERGE: "this agent skipped to another part's period",
}


class Neighborhood:
    def __init__(
        self, config: AgentConfig, me: wire.Hello, clock: StepClock, log: EventLog, output: Output
    ) -> None:
        self.me = me
        self.layout = SampleLayout(me.state_size)
        self.links = Directory(self.layout)
        self.changed = True
        """Set whenever what the agent waits for may have changed."""
        self.farewell: str | None = None
        """What this agent tells its neighbors once it is ending."""
        self.lossy_until_s = -math.inf
        self.roll_call = RollCall(config.timing.patience_s + config.timing.timeout_s)
        self.merged_at = 0
        self.unmet: set[str] = set()
        """The listed neighbors that have never linked."""
        self._timing = config.timing
        self._heals = config.heal
        self._clock = clock
        self._log = log
        self._output = output
        self._epoch = 0

    @property
    def ready(self) -> bool:
        """Whether every link that is known from the start has come up."""
        return all(link.life.due is None for link in self.links.values())

    # What the agent asks for

    def expect(self, neighbor: Neighbor, now_s: float) -> None:
        """Call a neighbor that is known from the start, and wait for it where it is first due."""
        link = self.dial(neighbor.address, now_s)
        self.unmet.add(neighbor.address)
        link.life.expect(neighbor.schedule, self._clock.step)
        link.weighting.schedule(neighbor.weights)
        link.liveness.give_up_at(now_s + self._timing.patience_s)

    def call(self, address: str, now_s: float, cause: str, weights: LinkWeights) -> Link:
        link = self.links.at(address) or self.dial(address, now_s)
        link.weighting.change(self._clock.step, weights)
        if link.life.until < NEVER:
            self.apply(link, Trigger.RELINK, now_s)
        link.life.want(self._clock.step)
        if not link.buffer.in_use:
            link.life.set_cause(cause)
        link.liveness.presume_dead(False)
        self.announce(link, now_s)
        return link

    def end(self, link: Link, until: int, now_s: float) -> None:
        link.life.end_at(until)
        link.life.stop_wanting()
        self.apply(link, Trigger.UNLINK, now_s)

    def retire(self, link: Link, now_s: float) -> None:
        """Remove a link whose last step has passed, once the peer knows of that step."""
        if link.life.farewell == "left":
            self._call_replacements(link.replacements.take(), now_s)
        if link.delivery.settled:
            self.apply(link, Trigger.COMPLETED, now_s)

    def decline(self, link: Link, now_s: float) -> None:
        """Remove a link that will not come up. If it was to a replacement, call the next."""
        self.apply(link, Trigger.DECLINED, now_s)
        if link.replacements.line and self._is_stepping:
            self._call_replacements(link.replacements.take(), now_s)

    def stop_waiting(self, give_up_s: float) -> None:
        """Shorten the wait for overdue listed neighbors. Calls to replacements keep their time."""
        for link in self.links.values():
            overdue = link.life.due is not None and link.life.due <= self._clock.step
            if overdue and not link.replacements.line:
                link.liveness.give_up_at(min(link.liveness.give_up_s, give_up_s))

    def give_up(self, link: Link, now_s: float) -> None:
        """Go on without a link that was due."""
        link.life.set_due(None)
        link.liveness.give_up_at(math.inf)
        self.changed = True
        self._log.event(self._clock.step, "absent", peer=link.peer.name, cause="no answer")
        if (line := link.replacements.line) is not None:
            link.replacements.called_from(None)
            only_healed = link.life.cause == "healed" and not link.life.awaits(self._clock.step)
            if link.life.phase is Phase.CALLING and only_healed:
                self.apply(link, Trigger.DECLINED, now_s)
            self._call_replacements(healing.fallbacks(line), now_s)

    def spread_roll_call(self, ready: list[int], met: list[int], now_s: float) -> None:
        if self._clock.origin_s is None and self.roll_call.add(ready, met, now_s):
            self.changed = True
            for link in self.links.values():
                self.announce(link, now_s)

    def leave_behind(self, step: int, now_s: float) -> None:
        """Begin anew each link that was promised an earlier step, so that its peer follows."""
        self.merged_at = step
        for link in list(self.links.values()):
            life = link.life
            promised = life.start if life.is_up else NEVER if life.offer is None else life.offer
            if promised < step:
                self.apply(link, Trigger.MERGE, now_s)

    def notice_loss(self, now_s: float) -> None:
        self.lossy_until_s = now_s + self._timing.timeout_s

    # Healing

    def name_replacements(self, in_use: list[Link], now_s: float) -> None:
        links = sorted(in_use, key=lambda link: link.peer.name) if self._heals else []
        named = healing.name_replacements([(x.peer.address, x.replacements.peers) for x in links])
        for link in set(self.links.values()).difference(links) if self._heals else ():
            link.replacements.name([])  # an unlinked peer takes no part in healing
        for link, lines in zip(links, named, strict=True):
            if lines != link.replacements.mine:
                link.replacements.name(lines)
                self.announce(link, now_s)

    def _call_replacements(self, lines: list[healing.Line], now_s: float) -> None:
        step = self._clock.step
        for line in filter(None, lines if self._heals else ()):
            address = line[0][0]
            known = self.links.get(address)
            if address == self.me.address or (known and known.life.counts_at(step)):
                continue
            cause, weights = "healed", PLAIN
            # Keep the cause of a pending call, because `give_up` removes links of cause "healed".
            if known and known.is_pending(step) and known.life.cause != "healed":
                cause, weights = known.life.cause, known.weighting.at(step)
            link = self.call(address, now_s, cause, weights)
            if not link.life.is_up:
                link.life.set_due(step)
                link.liveness.give_up_at(now_s + self._timing.timeout_s)
                link.replacements.called_from(line)

    # What the agent sends

    def dial(self, address: str, now_s: float) -> Link:
        link = Link(address, self._epoch, now_s)
        self.links.add(link)
        self._output.actions.append(Dial(address))
        self.changed = True
        return link

    def announce(self, link: Link, now_s: float) -> None:
        """Send a change, which later heartbeats repeat until the peer acknowledges it."""
        link.delivery.note_change()
        self.changed = True
        self.send_heartbeat(link, now_s, ask=True)

    def send_heartbeat(self, link: Link, now_s: float, *, ask: bool) -> None:
        if link.peer.hello is None:
            return
        life, delivery, clock = link.life, link.delivery, self._clock
        heartbeat = wire.Heartbeat(
            *self.me[:3],
            *(life.epoch, delivery.number(now_s, ask), delivery.peer_sequence),
            ask=ask,
            wanted=life.wanted,
            heals=life.cause == "healed",
            due=life.due,
            offer=life.offer,
            until=None if life.until == NEVER else life.until,
            farewell=self.farewell,
            step=clock.step,
            elapsed_s=clock.elapsed_s(now_s),
            samples=list(clock.recent) if life.phase is not Phase.CALLING else [],
            replacements=link.replacements.mine,
            weights=link.weighting.to_tell(clock.step),
            ready=sorted(self.roll_call.ready) if clock.origin_s is None else [],
            met=sorted(self.roll_call.met) if clock.origin_s is None else [],
            merged_at=self.merged_at,
        )
        self._output.frames.append(wire.encode(wire.link_topic(link.peer.incarnation), heartbeat))

    # Transitions

    def apply(self, link: Link, trigger: Trigger, now_s: float) -> None:
        """Make one transition of the table, and carry out its actions."""
        replacements: list[healing.Line] = []
        for action in link.life.apply(trigger):
            match action:
                case Action.ANNOUNCE:
                    self.announce(link, now_s)
                case Action.RECORD_UNLINK:
                    self._release(link, "unlinked", "command", now_s)
                case Action.RECORD_DROP:
                    self._release(link, "dropped", _CAUSES[trigger], now_s)
                case Action.EVICT:
                    replacements = self._evict(link, _CAUSES[trigger], now_s)
                case Action.NEW_EPOCH:
                    self.begin_epoch(link, self._epoch + 1, now_s)
                    self.announce(link, now_s)
                case Action.HEAL:
                    self._call_replacements(replacements, now_s)
                case Action.REDIAL:
                    # ZeroMQ never redials a connection that is half open or failed its handshake.
                    link.liveness.hear(now_s)
                    self._output.actions += [HangUp(link.peer.address), Dial(link.peer.address)]
                case Action.HANG_UP:
                    self.links.remove(link)
                    self._output.actions.append(HangUp(link.peer.address))
                    self._epoch, self.changed = self._epoch + 1, True

    def begin_epoch(self, link: Link, epoch: int, now_s: float) -> None:
        self._epoch = max(self._epoch, epoch)
        link.begin_epoch(epoch, now_s)

    @property
    def _is_stepping(self) -> bool:
        return self.farewell is None and self._clock.step < self._clock.stop_step

    def _evict(self, link: Link, cause: str, now_s: float) -> list[healing.Line]:
        """Stop counting the peer's samples, and return the replacements to call."""
        life, step = link.life, self._clock.step
        stepping = self._is_stepping
        counted = link.buffer.in_use or (life.start < NEVER and link.replacements.line)
        heals = counted and stepping and (step < life.until or life.farewell == "left")
        if life.until <= step:
            self._release(link, "unlinked", life.farewell or "command", now_s)
        elif stepping and life.counts_at(step):
            self._log.counts["evictions"] += 1
            self._release(link, "evicted", cause, now_s)
        link.buffer.set_in_use(False)
        if life.end <= step or life.until < NEVER:
            life.stop_wanting()
        link.liveness.set_lost(now_s if cause == "timeout" else None)
        lost = [
            x for x in self.links.values() if x.life.phase is Phase.CALLING and x.life.due is None
        ]
        if len(lost) > MAX_LOST_LINKS:
            self.apply(next(x for x in lost if x is not link), Trigger.DECLINED, now_s)
        return link.replacements.take() if heals else []

    def _release(self, link: Link, kind: str, cause: str, now_s: float) -> None:
        """Record that a link's samples stop counting before their time."""
        if not (link.buffer.in_use or kind == "evicted"):
            return
        if kind == "dropped" or cause == "timeout":
            # Silence does not prove death, so such a run is not exact.
            self._log.mark_inexact()
            link.liveness.set_lost(now_s)
        if kind != "unlinked":
            link.life.set_cause("returned")
        link.buffer.set_in_use(False)
        if self.farewell is None and cause not in ("finished", "halted"):
            self._log.event(self._clock.step, kind, peer=link.peer.name, cause=cause)
