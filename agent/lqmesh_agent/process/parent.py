"""A process's pipe to the one that started it. No sample and no step depends on it."""

from collections.abc import Mapping
from typing import Any

from lqmesh_agent.log import log
from lqmesh_agent.process.pipe import Message, Pipe

COUNTS_INTERVAL_S = 1.0


class ParentPipe:
    def __init__(self, pipe: Pipe | None = None) -> None:
        self.pipe = pipe
        self.attached = pipe is not None
        """Whether this process ends when its parent does."""
        self._told: set[str] = set()
        self._counts: dict[str, int] = {}
        self._counts_s = 0.0

    def orders(self) -> list[Message]:
        orders = self.pipe.receive() if self.pipe else []
        if orders is None:
            self.pipe = None
            return [{"kind": "abandon"}] if self.attached else []
        self.attached &= not any(order["kind"] == "detach" for order in orders)
        return orders

    def tell_once(self, kind: str, **fields: Any) -> None:
        if self.pipe and kind not in self._told:
            self._told.add(kind)
            self.pipe.send(kind, **fields)

    def offer(self, kind: str, **fields: Any) -> None:
        if self.pipe:
            self.pipe.offer(kind, **fields)

    def share_counts(self, counts: Mapping[str, int], now_s: float) -> None:
        """Pass on changed counters, so that a later kill does not take them along."""
        if now_s > self._counts_s + COUNTS_INTERVAL_S and counts != self._counts:
            self._counts, self._counts_s = dict(counts), now_s
            self.offer("counts", counts=self._counts)

    def log(self, line: str) -> None:
        if self.pipe and self.attached:
            self.pipe.offer("log", line=line)
        else:
            log(line)
