"""An agent's last boundary: it stays until each neighbor has its last sample and its farewell."""

from lqmesh_agent.links.link import Link
from lqmesh_agent.links.neighborhood import Neighborhood
from lqmesh_agent.messages.actions import Exit

HALT_WAIT_S = 0.25


class Departure:
    def __init__(
        self,
        ending: Exit,
        farewell: str,
        step: int,
        neighborhood: Neighborhood,
        patience_s: float,
        now_s: float,
    ) -> None:
        self.exit = ending
        neighborhood.farewell = farewell
        self._halted = farewell == "halted"
        self.deadline_s = now_s + (HALT_WAIT_S if self._halted else patience_s)
        self._step = step
        self._neighborhood = neighborhood
        for link in list(neighborhood.links.values()):
            if farewell:
                neighborhood.end(link, step, now_s)
            else:
                neighborhood.send_heartbeat(link, now_s, ask=True)

    def awaited(self) -> list[Link]:
        return [link for link in self._neighborhood.links.values() if self._is_awaited(link)]

    def _is_awaited(self, link: Link) -> bool:
        informed = link.delivery.settled or bool(link.life.farewell)
        owed = not self._halted and link.is_owed(self._step)
        return link.life.is_up and (owed or not informed)
