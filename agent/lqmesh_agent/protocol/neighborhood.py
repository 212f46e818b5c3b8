"""An agent's links: how they come up, stay alive and end. `link` has the table of phases."""

import math
from collections.abc import Callable
from typing import Any

from lqmesh_agent import wire
from lqmesh_agent.config import ALWAYS, MAX_LINKS, NEVER, AgentConfig, Neighbor
from lqmesh_agent.protocol import admission, healing
from lqmesh_agent.protocol.journal import Journal
from lqmesh_agent.protocol.link import Link, Phase
from lqmesh_agent.protocol.output import Dial, HangUp, Output
from lqmesh_agent.protocol.position import Position
from lqmesh_agent.samples import SampleLayout

MAX_LOST_LINKS = 64
RECONNECT_GRACE_S = 0.5
"""How long a reset TCP connection may take to come back before its peer counts as dead."""
OFFER_MARGIN_S = 0.02
"""The time allowed for a handshake before a paced link starts."""


class Neighborhood:
    def __init__(
        self,
        config: AgentConfig,
        me: wire.Hello,
        position: Position,
        journal: Journal,
        output: Output,
        slack_s: Callable[[], float],
    ) -> None:
        self.links: dict[str, Link] = {}
        self.layout = SampleLayout(me.state_size)
        self.by_prefix: dict[bytes, Link] = {}
        """The links by what their peer's samples start with."""
        self._by_incarnation: dict[int, Link] = {}
        self.closed: list[Link] = []
        """The links whose connection has closed, and may yet come back."""
        self.changed = True
        """Set whenever what the agent waits for may have changed."""
        self.farewell: str | None = None
        self.refusal: str | None = None
        self.heard_halt = False
        self.lossy_until_s = -math.inf
        self.known_as: Callable[[str], str] = str
        """Maps an address to the spelling under which it was dialled: a name, or its number."""
        self.slack_s = slack_s
        """How much longer a live neighbor may stay silent, because the host is saturated."""
        self._me = me
        self._timing = timing = config.timing
        self._heal = config.heal
        self._position = position
        self._journal = journal
        self._output = output
        self._epoch = 0
        paced_grace_s = 0.4 * timing.wait * timing.wall_period_s or math.inf
        self._grace_s = min(RECONNECT_GRACE_S, timing.timeout_s, paced_grace_s)

    # What this agent wants

    def expect(self, neighbor: Neighbor, now_s: float) -> None:
        """Call a neighbor that is known from the start, and wait for it where it is first due."""
        link = self._dial(neighbor.address, now_s)
        link.wanted, link.windows = True, neighbor.windows
        link.due = max(neighbor.windows[0][0], self._position.period)
        link.cause = "script" if link.due else "start"
        link.give_up_s = now_s + self._timing.patience_s

    def call(self, address: str, now_s: float, cause: str) -> Link:
        link = self.links.get(self.known_as(address)) or self._dial(address, now_s)
        period = self._position.period
        if link.until < NEVER:
            self._restart(link, now_s)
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
            self._forget(link)
        else:
            link.until, link.wanted = min(link.until, until), False
            self._tell(link, now_s)

    def retire(self, link: Link, now_s: float) -> None:
        """Hang up on a link whose last period has passed."""
        if link.farewell == "left":
            self._call_heirs(link.peer_heirs, now_s)
            link.peer_heirs = []
        if link.settled:
            self._forget(link)

    def name_heirs(self, in_use: list[Link], now_s: float) -> None:
        for link, heirs in healing.name_heirs(in_use).items() if self._heal else ():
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
        link = self.links.get(self.known_as(peer.address))
        reason = admission.objection(self._me, peer)
        if link is None and len(self.links) >= MAX_LINKS:
            reason = f"agent {self._me.id!r} has {MAX_LINKS} links, which is the limit"
        if reason:
            self.refuse(peer.incarnation, peer.id, reason)
            return
        link = link or self._dial(peer.address, now_s)
        if link.peer and link.peer.incarnation != peer.incarnation:
            self._evict(link, "restarted", now_s)
            # Another id at an old address is a stranger, unless it asks for the link itself.
            link.wanted = link.wanted and link.peer.id == peer.id
        if link.phase is Phase.CALLING:
            link.since_s = now_s
        self._unlist(link)
        link.peer, link.connected, link.heard_s = peer, True, now_s
        link.presumed_dead = False
        self._clear_closure(link)
        self.by_prefix[self.layout.prefix(peer)] = self._by_incarnation[peer.incarnation] = link
        if link.phase is Phase.CALLING and link.due == 0 and self._position.origin_s is None:
            # This end waits here for the link anyway, so its first word can be its offer.
            link.phase, link.offer = Phase.OFFERED, 0
            self._tell(link, now_s)
        else:
            self.pulse(link, now_s, ask=True)

    def departed(self, peer: wire.Hello, now_s: float) -> None:
        link = self._by_incarnation.get(peer.incarnation)
        if link is not None and link.peer == peer:
            self._clear_closure(link)
            link.connected, link.closed_s = False, now_s
            self.closed.append(link)
            self.check(link, now_s)

    def refuse(self, incarnation: int, name: str, reason: str) -> None:
        me = self._me
        refusal = wire.Refusal(me.run, me.id, me.incarnation, me.address, reason)
        self._output.frames.append(wire.encode(wire.link_topic(incarnation), refusal))
        self._journal.event(self._position.period, "refused", peer=name, cause=reason)

    def refused(self, refusal: wire.Refusal) -> None:
        link = self._by_incarnation.get(refusal.incarnation) or self.links.get(
            self.known_as(refusal.address)
        )
        if link is None or link.phase is Phase.LIVE:
            raise wire.BadMessage("foreign")
        self.refusal = f"refused by agent {refusal.id!r}: {refusal.reason}"
        period = self._position.period
        self._journal.event(period, "turned_away", peer=refusal.id, cause=refusal.reason)
        self._forget(link)

    def pulsed(self, pulse: wire.Pulse, now_s: float) -> Link | None:
        """Take in a pulse, and return its link if that is live."""
        link = self._by_incarnation.get(pulse.incarnation)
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

    def _is_routine(self, link: Link, pulse: wire.Pulse) -> bool:
        """Say whether a pulse only shows life, or repeats samples."""
        ending = pulse.until is not None or self.farewell is not None
        near = pulse.period <= self._position.period + 1
        return link.in_use and near and not ending and pulse.heirs == link.peer_heirs

    def _shake_hands(self, link: Link, pulse: wire.Pulse, now_s: float) -> bool:
        """Move the link toward LIVE, and return whether there is an offer to announce."""
        offered = False
        if link.phase is Phase.OFFERED and pulse.farewell and pulse.offer is None:
            self._forget(link)
            return False
        if link.phase is Phase.CALLING:
            if self.farewell:
                self.pulse(link, now_s, ask=False)  # so that the caller does not wait
            if not (link.wanted or pulse.wanted) or pulse.farewell or self.farewell:
                self._forget(link)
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

    # What the time says

    def check(self, link: Link, now_s: float) -> None:
        """Act on whichever of the link's deadlines has passed."""
        if self.links.get(link.address) is not link:
            return  # forgotten through the check of another
        if now_s >= link.give_up_s:
            self._give_up(link, now_s)
        elif now_s >= self.closure_deadline_s(link):
            link.presumed_dead = link.phase is Phase.LIVE and not link.may_reconnect
            self._evict(link, "closed", now_s)
            self._clear_closure(link)
            if not link.wanted:
                self._forget(link)
        elif link.phase is Phase.OFFERED:
            if self._outlasts_timeout(now_s - link.since_s):
                self._restart(link, now_s)
        elif self._outlasts_timeout(now_s - link.heard_s):
            if link.phase is Phase.LIVE:
                self._evict(link, "timeout", now_s)
            if link.presumed_dead or not (link.wanted or (link.connected and link.end == NEVER)):
                self._forget(link)
            elif link.may_reconnect or not link.connected:
                # ZeroMQ never redials a connection that is half open or failed its handshake.
                link.heard_s = now_s
                self._output.actions += [HangUp(link.address), Dial(link.address)]

    def _outlasts_timeout(self, seconds: float) -> bool:
        return (
            seconds > self._timing.timeout_s and seconds > self._timing.timeout_s + self.slack_s()
        )

    def closure_deadline_s(self, link: Link) -> float:
        if link.closed_s is None:
            return math.inf
        expected = link.until <= self._position.period
        return link.closed_s + (self._grace_s if link.may_reconnect and not expected else 0.0)

    def forgive(self, stall_s: float, now_s: float) -> None:
        """Do not blame the neighbors for a time in which this agent was not listening."""
        for link in self.links.values():
            link.heard_s = min(now_s, link.heard_s + stall_s)
            link.since_s = min(now_s, link.since_s + stall_s)
            link.give_up_s += stall_s
            if link.closed_s is not None:
                link.closed_s = min(now_s, link.closed_s + stall_s)

    def notice_loss(self, now_s: float) -> None:
        self.lossy_until_s = now_s + self._timing.timeout_s

    def resynchronize(self, link: Link, now_s: float) -> None:
        """Start again with a peer that has moved on without this agent."""
        self._release(link, "dropped", "the neighbor ran ahead", now_s)
        self._restart(link, now_s)

    def pulse(self, link: Link, now_s: float, *, ask: bool) -> None:
        if link.peer is None:
            return
        me, position = self._me, self._position
        link.sequence += 1
        if ask and link.timed_ask is None:
            link.timed_ask = link.sequence, now_s
        pulse = wire.Pulse(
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

    def _restart(self, link: Link, now_s: float) -> None:
        self._release(link, "unlinked", "command", now_s)
        self._epoch += 1
        link.begin_epoch(self._epoch, now_s)
        self._tell(link, now_s)

    def _evict(self, link: Link, cause: str, now_s: float) -> None:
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
        self._restart(link, now_s)
        self._call_heirs(heirs, now_s)
        lost = [x for x in self.links.values() if x.phase is Phase.CALLING and x.due is None]
        if len(lost) > MAX_LOST_LINKS:
            self._forget(next(x for x in lost if x is not link))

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

    def _forget(self, link: Link) -> None:
        if self.links.pop(link.address, None) is None:
            return
        self._clear_closure(link)
        self._unlist(link)
        self._epoch += 1
        self._output.actions.append(HangUp(link.address))
        self.changed = True

    def _unlist(self, link: Link) -> None:
        if link.peer:
            self.by_prefix.pop(self.layout.prefix(link.peer), None)
            self._by_incarnation.pop(link.peer.incarnation, None)

    def _clear_closure(self, link: Link) -> None:
        if link.closed_s is not None:
            link.closed_s = None
            self.closed.remove(link)

    def _give_up(self, link: Link, now_s: float) -> None:
        link.due, link.give_up_s, self.changed = None, math.inf, True
        self._journal.event(self._position.period, "absent", peer=link.name, cause="no answer")
        line, link.fallback = link.fallback, None
        if line is not None:
            if link.phase is Phase.CALLING and link.cause == "healed":
                self._forget(link)
            self._call_heirs(healing.next_in_line(line), now_s)

    def _call_heirs(self, lines: list[Any], now_s: float) -> None:
        period = self._position.period
        for line in filter(None, lines if self._heal else ()):
            address = line[0][0]
            known = self.links.get(address)
            if address == self._me.address or (known and known.counts_at(period)):
                continue
            # A call that was under way for a reason of its own must outlast this one.
            calling = known and known.wanted and known.phase is not Phase.LIVE
            standing = known and calling and not known.presumed_dead
            link = self.call(address, now_s, known.cause if known and standing else "healed")
            if link.phase is not Phase.LIVE:
                link.due, link.give_up_s = period, now_s + self._timing.timeout_s
                link.fallback = line
