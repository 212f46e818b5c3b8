"""What the peers say of their links: hellos, refusals and heartbeats, and the offers in them."""

import math

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import MAX_LINKS, NEVER, Timing
from lqmesh_agent.events import EventLog
from lqmesh_agent.links.lifecycle import Phase, Trigger
from lqmesh_agent.links.link import Link
from lqmesh_agent.links.neighborhood import Neighborhood
from lqmesh_agent.messages import wire
from lqmesh_agent.messages.actions import Output

OFFER_MARGIN_S = 0.02
"""The time allowed for a handshake before a paced link starts."""


def _objection(me: wire.Hello, other: wire.Hello) -> str | None:
    """Say why two agents may not link."""
    if me.run and other.run and me.run != other.run:
        return f"agent {other.id!r} is of run {other.run!r}, but {me.id!r} is of run {me.run!r}"
    if other.id == me.id:
        return _id_taken(me.id, me.address)
    for what, mine, theirs in (
        ("period", me.period, other.period),
        ("speed", me.speed or "max", other.speed or "max"),
        ("state size", me.state_size, other.state_size),
    ):
        if mine != theirs:
            return f"agent {other.id!r} has {what} {theirs}, but {me.id!r} has {what} {mine}"
    return None


def _id_taken(agent_id: str, address: str) -> str:
    return f"the id {agent_id!r} is held by a live agent at {address}; choose another id"


class Handshake:
    def __init__(
        self,
        timing: Timing,
        neighborhood: Neighborhood,
        clock: StepClock,
        log: EventLog,
        output: Output,
    ) -> None:
        self.refusal: str | None = None
        """The last reason for which a peer refused this agent."""
        self.heard_halt = False
        self._heartbeat_s = timing.heartbeat_s
        self._neighborhood = neighborhood
        self._links = neighborhood.links
        self._clock = clock
        self._log = log
        self._output = output

    def on_hello(self, hello: wire.Hello, now_s: float) -> None:
        neighborhood, me = self._neighborhood, self._neighborhood.me
        if hello.incarnation == me.incarnation:
            return
        link, reason = self._links.at(hello.address), _objection(me, hello)
        if link is None and len(self._links) >= MAX_LINKS:
            reason = f"agent {me.id!r} has {MAX_LINKS} links, which is the limit"
        if reason:
            self.refuse(hello.incarnation, hello.id, reason)
            return
        link = link or neighborhood.dial(hello.address, now_s)
        if link.peer.hello and link.peer.incarnation != hello.incarnation:
            neighborhood.apply(link, Trigger.RESTARTED, now_s)
            if link.peer.name != hello.id:
                link.life.stop_wanting()  # another agent has the address, and must ask for itself
        calling = link.life.phase is Phase.CALLING
        if calling:
            link.liveness.begin_handshake(now_s)
        if link.peer.incarnation != hello.incarnation:
            # A repeated hello shows that the peer dials, and not that its messages can arrive.
            link.liveness.hear(now_s)
        self._links.mark_connected(link, hello)
        link.liveness.presume_dead(False)
        if calling and link.life.due == 0 and self._clock.origin_s is None:
            # This end waits at step 0 for the link anyway, so it can offer that step at once.
            self._offer(link, 0, now_s)
            neighborhood.announce(link, now_s)
        else:
            neighborhood.send_heartbeat(link, now_s, ask=True)

    def refuse(self, incarnation: int, name: str, reason: str) -> None:
        refusal = wire.Refusal(*self._neighborhood.me[:4], reason)
        self._output.frames.append(wire.encode(wire.link_topic(incarnation), refusal))
        self._log.event(self._clock.step, "refused", peer=name, cause=reason)

    def on_refusal(self, refusal: wire.Refusal, now_s: float) -> None:
        links = self._links
        link = links.by_incarnation.get(refusal.incarnation) or links.at(refusal.address)
        if link is None or link.life.is_up:
            raise wire.BadMessage("foreign")
        self.refusal = f"refused by agent {refusal.id!r}: {refusal.reason}"
        self._log.event(self._clock.step, "turned_away", peer=refusal.id, cause=refusal.reason)
        self._neighborhood.decline(link, now_s)

    def on_heartbeat(self, heartbeat: wire.Heartbeat, now_s: float) -> Link | None:
        """Take in a heartbeat, and return its link if that is up."""
        neighborhood, link = self._neighborhood, self._sender(heartbeat, now_s)
        if link is None:
            return None
        life = link.life
        if heartbeat.epoch > life.epoch:
            neighborhood.apply(link, Trigger.PEER_EPOCH, now_s)
            neighborhood.begin_epoch(link, heartbeat.epoch, now_s)
        neighborhood.changed |= not self._is_routine(link, heartbeat)
        self._take_fields(link, heartbeat, now_s)
        was_up, offered = life.is_up, False
        if life.phase is Phase.OFFERED and heartbeat.farewell and heartbeat.offer is None:
            neighborhood.decline(link, now_s)
        elif life.phase is Phase.CALLING:
            offered = self._answer(link, heartbeat, now_s)
        if life.phase is Phase.OFFERED and heartbeat.offer is not None:
            self._start(link, max(life.offer or 0, heartbeat.offer), now_s)
        if life.is_up and heartbeat.replacements:
            link.replacements.called_from(None)
        if life.is_up and life.until < NEVER:
            neighborhood.apply(link, Trigger.PEER_UNLINK, now_s)
        if offered:
            neighborhood.announce(link, now_s)
        elif life.phase is not Phase.GONE and (heartbeat.ask or life.is_up != was_up):
            neighborhood.send_heartbeat(link, now_s, ask=False)
        neighborhood.spread_roll_call(heartbeat.ready, heartbeat.met, now_s)
        return link if life.is_up else None

    def _sender(self, heartbeat: wire.Heartbeat, now_s: float) -> Link | None:
        """Return the heartbeat's link, or raise BadMessage if it has none or is not new."""
        link = self._links.by_incarnation.get(heartbeat.incarnation)
        awaits_hello = link is None and not all(x.peer.connected for x in self._links.values())
        if awaits_hello and not heartbeat.ack:
            return None  # it has overtaken its sender's hello, and our answer to that asks again
        if link is None or link.peer.hello is None or link.peer.hello[:2] != heartbeat[:2]:
            raise wire.BadMessage("foreign")
        if (heartbeat.epoch, heartbeat.sequence) <= (link.life.epoch, link.delivery.peer_sequence):
            if heartbeat.epoch < link.life.epoch and link.life.phase is Phase.CALLING:
                # The peer has missed the first heartbeat of this epoch.
                self._neighborhood.send_heartbeat(link, now_s, ask=True)
            raise wire.BadMessage("replayed")
        return link

    def _is_routine(self, link: Link, heartbeat: wire.Heartbeat) -> bool:
        """Say whether a heartbeat only shows life, or repeats samples."""
        ending = heartbeat.until is not None or self._neighborhood.farewell is not None
        near = heartbeat.step <= self._clock.step + 1
        same_replacements = heartbeat.replacements == link.replacements.peers
        return link.buffer.in_use and near and same_replacements and not ending

    def _take_fields(self, link: Link, heartbeat: wire.Heartbeat, now_s: float) -> None:
        if link.delivery.receive(heartbeat.sequence, heartbeat.ack, now_s):
            self._neighborhood.notice_loss(now_s)
        link.liveness.hear(now_s)
        link.buffer.note_peer_step(heartbeat.step)
        link.replacements.hear(heartbeat.replacements)
        link.weighting.adopt(heartbeat.weights)
        link.life.hear_farewell(heartbeat.farewell)
        if heartbeat.until is not None:
            link.life.end_at(heartbeat.until)
        self.heard_halt |= heartbeat.farewell == "halted"
        if heartbeat.elapsed_s is not None:
            self._clock.follow(heartbeat.elapsed_s, now_s)
        self._neighborhood.merged_at = max(self._neighborhood.merged_at, heartbeat.merged_at)

    def _answer(self, link: Link, heartbeat: wire.Heartbeat, now_s: float) -> bool:
        """Decline a calling link or offer it a first step, and say whether an offer was made."""
        neighborhood, life, clock = self._neighborhood, link.life, self._clock
        if neighborhood.farewell:
            neighborhood.send_heartbeat(link, now_s, ask=False)  # or the caller would wait
        if not (life.wanted or heartbeat.wanted) or heartbeat.farewell or neighborhood.farewell:
            neighborhood.decline(link, now_s)
            return False
        if self._has_rival(link):
            return False
        if heartbeat.heals and not life.wanted:
            life.set_cause("healed")  # the caller has learned of the loss before this agent
        due = life.due if life.due is not None else heartbeat.due
        if clock.origin_s is None:
            step = clock.step
        elif due is not None and due >= max(clock.step, clock.step_at(now_s)):
            step = due
        else:
            step = max(clock.step, clock.step_at(now_s + OFFER_MARGIN_S)) + 2
        self._offer(link, step, now_s)
        return True

    def _offer(self, link: Link, step: int, now_s: float) -> None:
        self._neighborhood.apply(link, Trigger.WANTED, now_s)
        link.life.make_offer(step)
        link.liveness.begin_handshake(now_s)

    def _start(self, link: Link, start: int, now_s: float) -> None:
        life = link.life
        self._neighborhood.apply(link, Trigger.PEER_OFFER, now_s)
        if life.due is not None and start > life.due:
            # This neighbor is already stepping, and must not be held up for the absent ones.
            self._neighborhood.stop_waiting(now_s + self._heartbeat_s)
            life.set_cause("joined" if life.cause == "start" else life.cause)
        life.accept(start)
        self._neighborhood.unmet.discard(link.peer.address)
        link.liveness.set_lost(None)
        link.liveness.give_up_at(math.inf)

    def _has_rival(self, link: Link) -> bool:
        """Say whether another link has this id, and refuse the newcomer once that one speaks."""
        step, name = self._clock.step, link.peer.name
        if not link.life.scheduled(step) or link.life.due is not None:
            return False
        for rival in self._links.values():
            has_id = rival.peer.name == name and rival.life.phase is not Phase.CALLING
            if has_id and rival.life.scheduled(step) and step < rival.life.until:
                if rival.heard_s > link.liveness.handshake_s + self._heartbeat_s:
                    self.refuse(link.peer.incarnation, name, _id_taken(name, rival.peer.address))
                    link.life.stop_wanting()
                    link.liveness.begin_handshake(rival.heard_s)
                return True
        return False
