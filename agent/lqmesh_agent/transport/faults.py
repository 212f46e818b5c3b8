"""Seeded faults, injected between an agent's socket and its protocol."""

import heapq
import math
import random

from lqmesh_agent.config import Faults
from lqmesh_agent.messages import wire

MAX_DELAYED_FRAMES = 10_000


class FaultInjector:
    def __init__(self, faults: Faults, agent_id: str) -> None:
        self._faults = faults
        self._random = random.Random(f"{faults.seed}/{agent_id}")
        self._cut_until_s: dict[str, float] = {}
        self._delayed: list[tuple[float, int, bytes]] = []
        self._count = 0

    def cut(self, senders: tuple[str, ...], until_s: float) -> None:
        for sender in senders:
            self._cut_until_s[sender] = max(until_s, self._cut_until_s.get(sender, until_s))

    def put(self, frame: bytes, now_s: float) -> None:
        sender = wire.sender_of(frame)
        if sender is None:
            self._delay(frame, now_s)
            return
        faults, draw = self._faults.by_sender.get(sender, self._faults.default), self._random.random
        if now_s >= self._cut_until_s.get(sender, now_s) and draw() >= faults.loss:
            for _ in range(1 + (draw() < faults.duplicate)):
                self._delay(frame, now_s + faults.delay_s + draw() * faults.jitter_s)

    @property
    def deadline_s(self) -> float:
        return self._delayed[0][0] if self._delayed else math.inf

    def take(self, now_s: float) -> list[bytes]:
        frames = []
        while self.deadline_s <= now_s:
            frames.append(heapq.heappop(self._delayed)[2])
        return frames

    def _delay(self, frame: bytes, until_s: float) -> None:
        if len(self._delayed) < MAX_DELAYED_FRAMES:
            self._count += 1
            heapq.heappush(self._delayed, (until_s, self._count, frame))
