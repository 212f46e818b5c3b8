"""An agent's links: how they come up, stay alive and end. `link` has the table of phases."""

import math

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import ALWAYS, MAX_LINKS, NEVER, AgentConfig, Neighbor
from lqmesh_agent.links import admission
from lqmesh_agent.links.directory import Directory
from lqmesh_agent.links.healing import Healer
from lqmesh_agent.links.link import Link, Phase
from lqmesh_agent.messages import wire
from lqmesh_agent.messages.actions import Dial, HangUp, Output
from lqmesh_agent.messages.samples import SampleLayout
from lqmesh_agent.protocol.reporter import Reporter

MAX_LOST_LINKS = 64
OFFER_MARGIN_S = 0.02
"""The time allowed for a handshake before a paced link starts."""


class Neighborhood:
    def __init__(
        self,
        config: AgentConfig,
        me: wire.Hello,
        position: StepClock,
        journal: Reporter,
        output: Output,
    ) -> None:
        self.layout = SampleLayout(me.state_size)
        self.links = Directory(self.layout)
        self.changed = True
        """Set whenever what the agent waits for may have changed."""
        self.farewell: str | None = None
        self.refusal: str | None = None
        self.heard_halt = False
        self.lossy_until_s = -math.inf
        self._me = me
        self._timing = config.timing
        self._healer = Healer(config, self.links, position, self.call)
        self._position = position
        self._journal = journal
        self._output = output
        self._epoch = 0

    # What this agent wants

    def expect(self, neighbor: Neighbor, now_s: float) -> None:
        """Call a neighbor that is known from the start, and wait for it where it is first due."""
        link = self._dial(neighbor.address, now_s)
        link.wanted, link.windows = True, neighbor.windows
        link.due = max(neighbor.windows[0][0], self._position.period)
        link.cause = "script" if link.due else "start"
        link.give_up_s = now_s + self._timing.patience_s

    def call(self, address: str, now_s: float, cause: str) -> Link:
        link = self.links.at(address) or self._dial(address, now_s)
        period = self._position.period
        if link.until < NEVER:
            self.restart(link, now_s)
        if not link.scheduled(period):
            # The link starts early, and the rest of its script still holds.
            (_, stop), *later = [w for w in link.windows if w[1] > period] or ALWAYS
            link.windows, link.due = ((period, stop), *later), None
        if not link.in_use:
            link.cause = cause
        link.wanted, link.presumed_dead = True, False
        self._tell(link, now_s)
        return link

    def end(self, link: Link, until: int, now_s: float) -> None:
        if link.phase is Phase.CALLING:
            self.forget(link)
        else:
            link.until, link.wanted = min(link.until, until), False
            self._tell(link, now_s)

    def retire(self, link: Link, now_s: float) -> None:
        """Hang up on a link whose last period has passed."""
        if link.farewell == "left":
            self._healer.call_heirs(link.peer_heirs, now_s)
            link.peer_heirs = []
        if link.settled:
            self.forget(link)

    def name_heirs(self, in_use: list[Link], now_s: float) -> None:
        for link, heirs in self._healer.name_heirs(in_use).items():
            if heirs != link.my_heirs:
                link.my_heirs = heirs
                self._tell(link, now_s)

    def stop_waiting(self, give_up_s: float) -> None:
        """Shorten the wait for listed neighbors that are overdue. A lost agent's heirs keep theirs."""
        for link in self.links.values():
            if link.due is not None and link.due <= self._position.period and not link.fallback:
                link.give_up_s = min(link.give_up_s, give_up_s)

    # What the peers say

    def arrived(self, peer: wire.Hello, now_s: float) -> None:
        if peer.incarnation == self._me.incarnation:
            return
        link = self.links.at(peer.address)
        reason = admission.objection(self._me, peer)
        if link is None and len(self.links) >= MAX_LINKS:
            reason = f"agent {self._me.id!r} has {MAX_LINKS} links, which is the limit"
        if reason:
            self.refuse(peer.incarnation, peer.id, reason)
            return
        link = link or self._dial(peer.address, now_s)
        if link.peer and link.peer.incarnation != peer.incarnation:
            self.evict(link, "restarted", now_s)
            # Another id at an old address is a stranger, unless it asks for the link itself.
            link.wanted = link.wanted and link.peer.id == peer.id
        if link.phase is Phase.CALLING:
            link.since_s = now_s
        self.links.mark_connected(link, peer)
        link.heard_s, link.presumed_dead = now_s, False
        if link.phase is Phase.CALLING and link.due == 0 and self._position.origin_s is None:
            # This end waits here for the link anyway, so its first word can be its offer.
            link.phase, link.offer = Phase.OFFERED, 0
            self._tell(link, now_s)
        else:
            self.pulse(link, now_s, ask=True)

    def refuse(self, incarnation: int, name: str, reason: str) -> None:
        me = self._me
        refusal = wire.Refusal(me.run, me.id, me.incarnation, me.address, reason)
        self._output.frames.append(wire.encode(wire.link_topic(incarnation), refusal))
        self._journal.event(self._position.period, "refused", peer=name, cause=reason)

    def refused(self, refusal: wire.Refusal) -> None:
        link = self.links.by_incarnation.get(refusal.incarnation) or self.links.at(refusal.address)
        if link is None or link.phase is Phase.LIVE:
            raise wire.BadMessage("foreign")
        self.refusal = f"refused by agent {refusal.id!r}: {refusal.reason}"
        period = self._position.period
        self._journal.event(period, "turned_away", peer=refusal.id, cause=refusal.reason)
        self.forget(link)

    def pulsed(self, pulse: wire.Heartbeat, now_s: float) -> Link | None:
        """Take in a pulse, and return its link if that is live."""
        link = self.links.by_incarnation.get(pulse.incarnation)
        if link is None and not pulse.ack and not all(x.connected for x in self.links.values()):
            return None  # it has overtaken its sender's hello, which will prompt it again
        if link is None or link.peer is None or link.peer[:2] != pulse[:2]:
            raise wire.BadMessage("foreign")
        if (pulse.epoch, pulse.sequence) <= (link.epoch, link.peer_sequence):
            if pulse.epoch < link.epoch and link.phase is Phase.CALLING:
                self.pulse(link, now_s, ask=True)  # the peer has missed this epoch's first pulse
            raise wire.BadMessage("replayed")
        if pulse.epoch > link.epoch:
            self._epoch = max(self._epoch, pulse.epoch)
            self._release(link, "dropped", "the neighbor evicted this agent", now_s)
            link.begin_epoch(pulse.epoch, now_s)
        elif link.peer_sequence and pulse.sequence > link.peer_sequence + 1:
            self.notice_loss(now_s)
        self.changed |= not self._is_routine(link, pulse)
        link.peer_sequence, link.heard_s = pulse.sequence, now_s
        link.acknowledge(pulse.ack, now_s)
        link.peer_period = max(link.peer_period, pulse.period)
        link.peer_heirs, link.farewell = pulse.heirs, pulse.farewell
        link.until = min(link.until, NEVER if pulse.until is None else pulse.until)
        self.heard_halt |= pulse.farewell == "halted"
        if pulse.clock is not None:
            self._position.follow(pulse.clock, now_s)
        phase, news = link.phase, self._shake_hands(link, pulse, now_s)
        if link.address not in self.links:
            return None
        if news:
            self._tell(link, now_s)
        elif pulse.ask or link.phase is not phase:
            self.pulse(link, now_s, ask=False)
        return link if link.phase is Phase.LIVE else None

    def _is_routine(self, link: Link, pulse: wire.Heartbeat) -> bool:
        """Say whether a pulse only shows life, or repeats samples."""
        ending = pulse.until is not None or self.farewell is not None
        near = pulse.period <= self._position.period + 1
        return link.in_use and near and not ending and pulse.heirs == link.peer_heirs

    def _shake_hands(self, link: Link, pulse: wire.Heartbeat, now_s: float) -> bool:
        """Move the link toward LIVE, and return whether there is an offer to announce."""
        offered = False
        if link.phase is Phase.OFFERED and pulse.farewell and pulse.offer is None:
            self.forget(link)
            return False
        if link.phase is Phase.CALLING:
            if self.farewell:
                self.pulse(link, now_s, ask=False)  # so that the caller does not wait
            if not (link.wanted or pulse.wanted) or pulse.farewell or self.farewell:
                self.forget(link)
                return False
            if self._has_rival(link):
                return False
            link.offer = self._offer(link.due if link.due is not None else pulse.due, now_s)
            link.phase, link.since_s, offered = Phase.OFFERED, now_s, True
        if link.offer is not None and link.phase is Phase.OFFERED and pulse.offer is not None:
            link.phase, link.start = Phase.LIVE, max(link.offer, pulse.offer)
            link.wanted = link.until == NEVER
            if link.due is not None and link.start > link.due:
                # The others are under way, and must not be kept waiting for absentees.
                self.stop_waiting(now_s + self._timing.pulse_s)
                link.cause = "joined" if link.cause == "start" else link.cause
            link.due = link.fallback = link.lost_s = None
            link.give_up_s = math.inf
        return offered

    def _offer(self, due: int | None, now_s: float) -> int:
        position = self._position
        if position.origin_s is None:
            return position.period
        if due is not None and position.period_at(now_s) <= due >= position.period:
            return due
        return max(position.period, position.period_at(now_s + OFFER_MARGIN_S)) + 2

    def _has_rival(self, link: Link) -> bool:
        """Say whether another link holds this id, and refuse the newcomer once that one speaks."""
        period = self._position.period
        if link.peer is None or not link.scheduled(period) or link.due is not None:
            return False
        for rival in self.links.values():
            holds_id = rival.name == link.name and rival.phase is not Phase.CALLING
            if holds_id and rival.scheduled(period) and period < rival.until:
                if rival.heard_s > link.since_s + self._timing.pulse_s:
                    reason = admission.taken(link.name, rival.address)
                    self.refuse(link.peer.incarnation, link.name, reason)
                    link.wanted, link.since_s = False, rival.heard_s
                return True
        return False

    # Repairs

    def notice_loss(self, now_s: float) -> None:
        self.lossy_until_s = now_s + self._timing.timeout_s

    def resynchronize(self, link: Link, now_s: float) -> None:
        """Start again with a peer that has moved on without this agent."""
        self._release(link, "dropped", "the neighbor ran ahead", now_s)
        self.restart(link, now_s)

    def pulse(self, link: Link, now_s: float, *, ask: bool) -> None:
        if link.peer is None:
            return
        me, position = self._me, self._position
        link.sequence += 1
        if ask and link.timed_ask is None:
            link.timed_ask = link.sequence, now_s
        pulse = wire.Heartbeat(
            *(me.run, me.id, me.incarnation, link.epoch, link.sequence, link.peer_sequence),
            ask=ask,
            wanted=link.wanted,
            due=link.due,
            offer=link.offer,
            until=None if link.until == NEVER else link.until,
            farewell=self.farewell,
            period=position.period,
            clock=position.clock(now_s),
            samples=list(position.recent) if link.phase is not Phase.CALLING else [],
            heirs=link.my_heirs,
        )
        self._output.frames.append(wire.encode(wire.link_topic(link.peer.incarnation), pulse))

    # Changes of phase

    def _tell(self, link: Link, now_s: float) -> None:
        """Announce a change, which later pulses repeat until the peer confirms it."""
        link.changed_sequence = link.sequence + 1
        self.changed = True
        self.pulse(link, now_s, ask=True)

    def _dial(self, address: str, now_s: float) -> Link:
        link = self.links[address] = Link(address, self._epoch, now_s)
        self._output.actions.append(Dial(address))
        self.changed = True
        return link

    def redial(self, link: Link, now_s: float) -> None:
        """ZeroMQ never redials a connection that is half open or failed its handshake."""
        link.heard_s = now_s
        self._output.actions += [HangUp(link.address), Dial(link.address)]

    def restart(self, link: Link, now_s: float) -> None:
        self._release(link, "unlinked", "command", now_s)
        self._epoch += 1
        link.begin_epoch(self._epoch, now_s)
        self._tell(link, now_s)

    def evict(self, link: Link, cause: str, now_s: float) -> None:
        position = self._position
        stepping = self.farewell is None and position.period < position.stop_period
        heirs = link.peer_heirs if link.in_use and stepping else []
        if link.until <= position.period:
            heirs = heirs if link.farewell == "left" else []
            self._release(link, "unlinked", link.farewell or "command", now_s)
        elif stepping and link.counts_at(position.period):
            self._journal.counts["evictions"] += 1
            self._release(link, "evicted", cause, now_s)
        link.in_use = False
        link.wanted &= link.end > position.period and link.until == NEVER
        link.lost_s = now_s if cause == "timeout" else None
        self.restart(link, now_s)
        self._healer.call_heirs(heirs, now_s)
        lost = [x for x in self.links.values() if x.phase is Phase.CALLING and x.due is None]
        if len(lost) > MAX_LOST_LINKS:
            self.forget(next(x for x in lost if x is not link))

    def _release(self, link: Link, kind: str, cause: str, now_s: float) -> None:
        """Record that a link's samples stop counting before their time."""
        if not (link.in_use or kind == "evicted"):
            return
        if kind == "dropped" or cause == "timeout":
            # Silence does not prove death, so such a run cannot call itself exact.
            self._journal.counts["doubts"] += 1
            link.lost_s = now_s
        if kind != "unlinked":
            link.cause = "returned"
        link.in_use = False
        if self.farewell is None and cause not in ("finished", "halted"):
            self._journal.event(self._position.period, kind, peer=link.name, cause=cause)

    def forget(self, link: Link) -> None:
        if link.address not in self.links:
            return
        self.links.remove(link)
        self._epoch += 1
        self._output.actions.append(HangUp(link.address))
        self.changed = True

    def give_up(self, link: Link, now_s: float) -> None:
        link.due, link.give_up_s, self.changed = None, math.inf, True
        self._journal.event(self._position.period, "absent", peer=link.name, cause="no answer")
        line, link.fallback = link.fallback, None
        if line is not None:
            if link.phase is Phase.CALLING and link.cause == "healed":
                self.forget(link)
            self._healer.call_next(line, now_s)
