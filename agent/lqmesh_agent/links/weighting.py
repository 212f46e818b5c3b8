"""A link's weights, and the steps at which they change."""

from lqmesh_agent.config import NEVER, PLAIN, LinkWeights


class Weighting:
    def __init__(self) -> None:
        self._changes: list[tuple[int, LinkWeights]] = []
        self.own = False
        """Whether this agent was told the weights. If not, it takes those that the peer names."""

    def at(self, step: int) -> LinkWeights:
        return next((own for k, own in reversed(self._changes) if k <= step), PLAIN)

    def next_change(self, step: int) -> int:
        return next((k for k, _ in self._changes if k > step), NEVER)

    def schedule(self, changes: tuple[tuple[int, LinkWeights], ...]) -> None:
        self._changes, self.own = list(changes), True

    def change(self, step: int, weights: LinkWeights) -> None:
        """Change the weights from a step on. Later changes of the script still hold."""
        self.schedule(((step, weights), *(c for c in self._changes if c[0] > step)))

    def adopt(self, peers: list[float] | None) -> None:
        if not self.own:
            self._changes = [(0, LinkWeights.of(peers[1:], peers[:1]))] if peers else []

    def to_tell(self, step: int) -> list[float] | None:
        """Return [hears, heard] for a peer that may not know them."""
        hears, heard = weights = self.at(step)
        constant = len(hears) == len(heard) == 1
        return [*hears, *heard] if self.own and constant and weights != PLAIN else None
