"""An agent's last boundary: it stays until each neighbor has its last sample and last word."""

from lqmesh_agent.links.link import Link, Phase
from lqmesh_agent.links.neighborhood import Neighborhood
from lqmesh_agent.messages.actions import Exit

HALT_WAIT_S = 0.25


class Departure:
    def __init__(
        self, ending: Exit, period: int, neighborhood: Neighborhood, patience_s: float, now_s: float
    ) -> None:
        self.exit = ending
        # To the neighbors a failure is a departure like any other. Of a kill they hear nothing.
        word = {"failed": "left", "diverged": "halted", "killed": ""}.get(
            ending.ending, ending.ending
        )
        self._halted = word == "halted"
        self.deadline_s = now_s + (HALT_WAIT_S if self._halted else patience_s)
        self._period = period
        self._neighborhood = neighborhood
        neighborhood.farewell = word
        for link in list(neighborhood.links.values()):
            if word:
                neighborhood.end(link, period, now_s)
            else:
                neighborhood.pulse(link, now_s, ask=True)

    def awaited(self) -> list[Link]:
        return [link for link in self._neighborhood.links.values() if self._holds_back(link)]

    def _holds_back(self, link: Link) -> bool:
        if link.phase is not Phase.LIVE:
            return False
        informed = link.settled or bool(link.farewell)
        return not informed or (not self._halted and link.is_owed(self._period))
