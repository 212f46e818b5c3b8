"""Which links count at the present boundary, and what else the agent must wait for there."""

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import NEVER
from lqmesh_agent.links.link import Link, Phase
from lqmesh_agent.links.neighborhood import Neighborhood
from lqmesh_agent.protocol.reporter import Reporter


class ActiveLinks:
    """Worked out only when a link changes or `valid_until` comes, never on an ordinary step."""

    __slots__ = (
        "_journal",
        "_neighborhood",
        "_position",
        "barriers",
        "in_use",
        "missing",
        "valid_until",
    )

    def __init__(self, neighborhood: Neighborhood, position: StepClock, journal: Reporter) -> None:
        self.in_use: list[Link] = []
        self.missing: set[Link] = set()
        """The links in use whose sample of the published boundary has not come."""
        self.barriers: list[Link] = []
        """Other links to wait for: they are about to start, or have just ended."""
        self.valid_until = 0
        self._neighborhood = neighborhood
        self._position = position
        self._journal = journal

    def review(self, now_s: float, *, stepping: bool) -> None:
        neighborhood, position = self._neighborhood, self._position
        period = position.period
        neighborhood.changed = True
        while neighborhood.changed:
            neighborhood.changed = False
            links = list(neighborhood.links.values())
            if stepping and period < position.stop_period:
                self._use([link for link in links if link.counts_at(period)], now_s)
            self.barriers = [link for link in links if self._bars(link)]
            for link in links:
                self._tidy(link, now_s)
        if position.published and stepping:
            self.missing = {link for link in self.in_use if period not in link.samples}
        unsettled = self.barriers or not self.in_use or any(link.end <= period for link in links)
        changes = (link.next_change(period) for link in links)
        self.valid_until = min(period + 1 if unsettled else NEVER, position.stop_period, *changes)

    def awaits_script(self) -> bool:
        period = self._position.period
        return any(link.windows[-1][0] > period for link in self._neighborhood.links.values())

    def starts(self) -> list[int]:
        """Return the agreed first periods of the live links."""
        links = self._neighborhood.links.values()
        return [link.start for link in links if link.phase is Phase.LIVE]

    def _bars(self, link: Link) -> bool:
        period, paced = self._position.period, self._position.paced
        if link.phase is Phase.LIVE:
            return not (link.in_use or paced) and link.is_owed(period)
        pins = [pin for pin in (link.due, link.offer) if pin is not None]
        return period in pins if paced else min(pins, default=NEVER) <= period

    def _tidy(self, link: Link, now_s: float) -> None:
        position = self._position
        period = position.period
        if link.phase is not Phase.LIVE:
            return
        if link.end <= period < position.stop_period and not link.is_owed(period):
            self._neighborhood.retire(link, now_s)
        elif link.in_use and link.is_out_of_reach(period) and not position.paced:
            self._neighborhood.resynchronize(link, now_s)

    def _use(self, links: list[Link], now_s: float) -> None:
        period, journal = self._position.period, self._journal
        for link in self.in_use:
            if link.in_use and not link.counts_at(period):
                cause = link.farewell or ("command" if link.until <= period else "script")
                link.in_use, link.cause = False, "script"
                journal.event(period, "unlinked", peer=link.name, cause=cause)
        for link in links:
            if not link.in_use:
                link.in_use = True
                detail = {"peer": link.name, "cause": link.cause, "address": link.address}
                journal.event(period, "linked", quiet=link.cause == "start", **detail)
        self.in_use = links
        journal.use_neighbors(sorted(link.incarnation for link in links))
        self._neighborhood.name_heirs(links, now_s)
