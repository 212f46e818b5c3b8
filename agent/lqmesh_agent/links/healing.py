"""Whom the neighbors of a lost agent call, so that the network stays connected.

While it lives, an agent lines up its neighbors by id and tells each one its *heirs*: those who
stand before and after it. When the agent is lost, each neighbor calls its nearest heir on both
sides, which joins them all in a path and raises no degree by more than one.

If an heir does not answer, it is lost too. The caller then tries the next in line, and also
those whom that heir had named to the first agent, who are calling in for the same reason.
"""

from collections.abc import Callable
from typing import Any

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import AgentConfig
from lqmesh_agent.links.directory import Directory
from lqmesh_agent.links.link import Link, Phase

DEPTH = 3
"""How many heirs are named on each side, which keeps a pulse small whatever the degree."""


class Healer:
    def __init__(
        self,
        config: AgentConfig,
        links: Directory,
        position: StepClock,
        call: Callable[[str, float, str], Link],
    ) -> None:
        self._config = config
        self._links = links
        self._position = position
        self._call = call

    def name_heirs(self, in_use: list[Link]) -> dict[Link, list[Any]]:
        """Return two lines of [address, that neighbor's own nearest heirs] for each link."""
        if not self._config.heal:
            return {}
        line = sorted(in_use, key=lambda link: link.name)
        entries = [[x.address, [side[0][0] for side in x.peer_heirs if side]] for x in line]
        return {
            link: [entries[max(0, i - DEPTH) : i][::-1], entries[i + 1 : i + 1 + DEPTH]]
            for i, link in enumerate(line)
        }

    def call_heirs(self, lines: list[Any], now_s: float) -> None:
        config, period = self._config, self._position.period
        for line in filter(None, lines if config.heal else ()):
            address = line[0][0]
            known = self._links.get(address)
            if address == config.address or (known and known.counts_at(period)):
                continue
            # A call that was under way for a reason of its own must outlast this one.
            calling = known and known.wanted and known.phase is not Phase.LIVE
            cause = known.cause if known and calling and not known.presumed_dead else "healed"
            link = self._call(address, now_s, cause)
            if link.phase is not Phase.LIVE:
                link.due, link.give_up_s = period, now_s + config.timing.timeout_s
                link.fallback = line

    def call_next(self, unanswered: list[Any], now_s: float) -> None:
        """Go on from a line whose first heir did not answer."""
        (_, its_heirs), *rest = unanswered
        self.call_heirs([rest, *([[address, []]] for address in its_heirs)], now_s)
