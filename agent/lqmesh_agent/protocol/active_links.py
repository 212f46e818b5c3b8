"""Which links count at the present boundary, and what else the agent must wait for there."""

from typing import Any

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import NEVER
from lqmesh_agent.control.hearing import Contact
from lqmesh_agent.events import weights_detail
from lqmesh_agent.links.lifecycle import Trigger
from lqmesh_agent.links.link import Link
from lqmesh_agent.links.neighborhood import Neighborhood
from lqmesh_agent.protocol.reporter import Reporter


def _contact(link: Link, step: int) -> Contact:
    peer = link.peer
    return Contact(peer.name, peer.incarnation, link.weighting.at(step), peer.sends)


class ActiveLinks:
    """Worked out only when a link changes or `valid_until` comes, never on an ordinary step."""

    def __init__(self, neighborhood: Neighborhood, clock: StepClock, reporter: Reporter) -> None:
        self.in_use: list[Link] = []
        self.contacts: list[Contact] = []
        """The same links, as the dynamics see them."""
        self.missing: set[Link] = set()
        """The links in use whose sample of the published boundary has not come."""
        self.barriers: list[Link] = []
        """Other links to wait for: they are about to start, or have just ended."""
        self.valid_until = 0
        self._stepped: tuple[list[Link], list[Contact]] = [], []
        self._neighborhood = neighborhood
        self._clock = clock
        self._reporter = reporter

    def review(self, now_s: float, *, stepping: bool) -> None:
        neighborhood, clock, step = self._neighborhood, self._clock, self._clock.step
        neighborhood.changed = True
        while neighborhood.changed:
            neighborhood.changed = False
            links = list(neighborhood.links.values())
            if stepping and step < clock.stop_step:
                self._use([link for link in links if link.life.counts_at(step)], now_s)
            self.barriers = [link for link in links if self._is_barrier(link)]
            for link in links:
                self._end_if_over(link, now_s)
        if clock.published and stepping:
            self.missing = {link for link in self.in_use if step not in link.buffer.samples}
        ended = any(link.life.end <= step for link in links)
        unsettled = self.barriers or not self.in_use or ended or self.step_ahead() > step
        changes = (min(x.life.next_change(step), x.weighting.next_change(step)) for x in links)
        self.valid_until = min(step + 1 if unsettled else NEVER, clock.stop_step, *changes)

    def note_step(self) -> None:
        self._stepped = self.in_use, self.contacts

    def foreseen(self) -> list[Contact]:
        """Return the links of this step as they can be foreseen from those of the last `note_step`.

        A neighbor's end, and the healing after it, may be learned before or after this agent's own
        sample goes out. So both count from the next step on, and a run repeats.
        """
        if self._stepped[1] is self.contacts:
            return self.contacts
        before = dict(zip(*self._stepped, strict=True))
        now = dict(zip(self.in_use, self.contacts, strict=True))
        step = self._clock.step
        for link in self.barriers:
            if link.is_pending(step) and link.life.cause == "script":
                now[link] = _contact(link, step)  # this step waits for its handshake
        kept = [own for link, own in now.items() if link in before or link.life.cause != "healed"]
        ended = (link for link in before.keys() - now if link.life.scheduled(step))
        return kept + [before[link] for link in ended]

    def awaits_script(self) -> bool:
        links = self._neighborhood.links.values()
        return any(link.life.awaits(self._clock.step) for link in links)

    def starts(self) -> list[int]:
        """Return the agreed first steps of the links that are up."""
        return [link.life.start for link in self._neighborhood.links.values() if link.life.is_up]

    def step_ahead(self) -> int:
        """Return the latest step at which a lockstep neighbor stands and waits for this agent."""
        step, links = self._clock.step, self._neighborhood.links.values()
        lives = (link.life for link in links if link.life.is_up and not self._clock.paced)
        waiting = (x.start for x in lives if x.scheduled(step) and x.counts_at(x.start))
        return max(waiting, default=0)

    def _is_barrier(self, link: Link) -> bool:
        step, paced = self._clock.step, self._clock.paced
        if link.life.is_up:
            return not (link.buffer.in_use or paced) and link.is_owed(step)
        promised = [k for k in (link.life.due, link.life.offer) if k is not None]
        return step in promised if paced else min(promised, default=NEVER) <= step

    def _end_if_over(self, link: Link, now_s: float) -> None:
        clock, step = self._clock, self._clock.step
        if not link.life.is_up:
            return
        if link.life.end <= step < clock.stop_step and not link.is_owed(step):
            self._neighborhood.retire(link, now_s)
        elif link.buffer.in_use and link.buffer.is_out_of_reach(step) and not clock.paced:
            self._neighborhood.apply(link, Trigger.RAN_AHEAD, now_s)

    def _use(self, links: list[Link], now_s: float) -> None:
        step, reporter = self._clock.step, self._reporter
        for link in self.in_use:
            if link.buffer.in_use and not link.life.counts_at(step):
                cause = link.life.farewell or ("command" if link.life.until <= step else "script")
                link.buffer.set_in_use(False)
                link.life.set_cause("script")
                reporter.event(step, "unlinked", peer=link.peer.name, cause=cause)
        before = {contact.incarnation: contact.weights for contact in self.contacts}
        contacts = [_contact(link, step) for link in links]
        for link, (peer, incarnation, weights, _) in zip(links, contacts, strict=True):
            detail: dict[str, Any] = {"peer": peer} | weights_detail(weights)
            if not link.buffer.in_use:
                link.buffer.set_in_use(True)
                detail |= {"cause": link.life.cause, "address": link.peer.address}
                reporter.event(step, "linked", quiet=link.life.cause == "start", **detail)
            elif before[incarnation] != weights:
                reporter.event(step, "reweighted", **detail)
        self.in_use, self.contacts = links, contacts
        reporter.use_links(contacts)
        self._neighborhood.name_replacements(links, now_s)
