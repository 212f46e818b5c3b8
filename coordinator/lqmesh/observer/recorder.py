"""Turn the agents' batches into a recording, and notice what is missing from it."""

import json
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lqmesh.recording.format import MAX_BLOCK_ROWS, Agent, Block
from lqmesh.recording.reader import Recording
from lqmesh.recording.writer import Writer
from lqmesh.results.verdict import ConsensusMonitor
from lqmesh_agent.config import NEVER
from lqmesh_agent.events import ENDINGS, describe, is_normal_end
from lqmesh_agent.messages import wire
from lqmesh_agent.model import Model
from lqmesh_agent.protocol.reporter import LOCKSTEP_AGE_S

PATIENCE_S = 3.0
"""How long the verdict waits for an agent that lags or is silent."""


@dataclass
class Source:
    id: str
    address: str
    extra_size: int
    heard_s: float
    next_sequence: int = 0
    next_step: int | None = None
    ending: str | None = None


class Recorder:
    def __init__(self, path: Path, log: Callable[[str], None]) -> None:
        self.sources: dict[int, Source] = {}
        self.counts: Counter[str] = Counter()
        self._writer = Writer(path)
        self._recording = Recording(path)
        self._monitor = ConsensusMonitor(self._recording)
        self._log = log
        self._run: str = self._recording.meta("run", "")
        self._state_size: int | None = self._recording.meta("state_size")
        self._silence_s = PATIENCE_S
        self._watermarks: deque[tuple[float, int]] = deque([(0.0, 0)])
        self._dirty = False

    def receive(self, frame: bytes, now_s: float) -> list[str]:
        """Take in one frame, and return the addresses of the agents that it names."""
        try:
            message = wire.decode(frame[1:])
            if not isinstance(message, wire.RowBatch | wire.Introduction):
                raise wire.BadMessage("malformed")
            if self._run and message.run and message.run != self._run:
                raise wire.BadMessage("foreign")
            self._dirty = True
            if isinstance(message, wire.Introduction):
                return self._add_agent(message, now_s)
            return self._add_batch(message, now_s)
        except wire.BadMessage as bad:
            self.counts[f"dropped_{bad}"] += 1
        except (AttributeError, KeyError, TypeError, ValueError):
            self.counts["dropped_malformed"] += 1
        return []

    def _add_agent(self, agent: wire.Introduction, now_s: float) -> list[str]:
        about = agent.about
        period, size = float(about["period"]), int(about["state_size"])
        if self._state_size is None:
            self._run, self._state_size = agent.run, size
            self._writer.set_meta(
                run=agent.run, period=period, state_size=size, speed=about["speed"]
            )
        if size != self._state_size or size < 1:
            raise wire.BadMessage("foreign")
        between_batches_s = period / about["speed"] if about["speed"] else LOCKSTEP_AGE_S
        self._silence_s = PATIENCE_S + between_batches_s
        if agent.incarnation not in self.sources:
            model = Model.from_plain(about["model"])
            if len(model.offset) not in (0, size):
                raise wire.BadMessage("malformed")
            self._writer.add_agents([Agent(agent.incarnation, agent.id, agent.address, about)])
            self.sources[agent.incarnation] = Source(
                agent.id, agent.address, model.layout(size).extra_size, now_s
            )
        elif self.sources[agent.incarnation].ending == "vanished":
            self.sources[agent.incarnation].ending = None
        return agent.neighbors

    def _add_batch(self, batch: wire.RowBatch, now_s: float) -> list[str]:
        source = self.sources.get(batch.incarnation)
        if source is None or self._state_size is None or batch.sequence < source.next_sequence:
            return []  # a duplicate, or a stranger: an agent resends its batches after it is met
        rows, rest = divmod(len(batch.states), 8 * self._state_size)
        sizes_fit = len(batch.references) == len(batch.states) and len(batch.lateness) in (
            0,
            8 * rows,
        )
        if (
            rest
            or not sizes_fit
            or len(batch.extras) != 8 * rows * source.extra_size
            or rows > MAX_BLOCK_ROWS // 2
        ):
            raise wire.BadMessage("malformed")
        if batch.sequence > source.next_sequence:
            self.counts["gaps"] += 1
            cause = "the observer fell behind" if source.next_sequence else "the observer came late"
            self._note(source.next_step or 0, batch.incarnation, "gap", {"cause": cause})
        source.next_sequence, source.heard_s = batch.sequence + 1, now_s
        if rows:
            neighbors = json.dumps(batch.neighbors)
            data = batch.states, batch.references, batch.lateness, batch.extras
            self._writer.add_block(
                Block(batch.first_step, batch.incarnation, rows, neighbors, *data)
            )
            source.next_step = batch.first_step + rows
        if batch.stale:
            self._writer.add_stale((k, batch.incarnation, j, used) for k, j, used in batch.stale)
        for step, kind, detail in batch.events:
            self._writer.add_event(step, batch.incarnation, kind, detail)
            if kind in ENDINGS:
                source.ending = kind
                self._writer.end_agent(batch.incarnation)
        return [str(detail["address"]) for _, kind, detail in batch.events if kind == "linked"]

    def disconnected(self, address: str) -> None:
        for incarnation, source in self.sources.items():
            if source.address == address and source.ending is None:
                source.ending, self._dirty = "vanished", True
                detail = {"cause": "its connection closed; its last rows may be missing"}
                self._note(source.next_step or 0, incarnation, "vanished", detail)
                self._writer.end_agent(incarnation)

    def _note(self, step: int, incarnation: int | None, kind: str, detail: dict[str, Any]) -> None:
        self._writer.add_event(step, incarnation, kind, detail)
        agent_id = None if incarnation is None else self.sources[incarnation].id
        self._log(f"period {step}: {describe(agent_id, kind, detail)}")

    def commit(self, now_s: float) -> None:
        if not self._dirty:
            return
        self._dirty = False
        reporting = [
            source.next_step
            for source in self.sources.values()
            if source.ending is None
            and source.next_step
            and now_s - source.heard_s < self._silence_s
        ]
        watermarks = self._watermarks
        watermarks.append((now_s, min(reporting, default=0)))
        while len(watermarks) > 1 and watermarks[1][0] < now_s - PATIENCE_S:
            watermarks.popleft()
        self._update_verdict(watermarks[-1][1], watermarks[0][1])

    def close(self) -> None:
        # Agents that are stopped end a few steps apart, which is no split.
        survivors = (
            s for s in self.sources.values() if s.ending is None or is_normal_end(s.ending)
        )
        try:
            self._writer.commit()
            stop = self._recording.extent().stop
            self._update_verdict(min((s.next_step or stop for s in survivors), default=stop), NEVER)
            self._writer.set_meta(observer=dict(self.counts))
        finally:
            self._recording.close()
            self._writer.close()

    def _update_verdict(self, stop: int, give_up_before: int) -> None:
        self._writer.commit()
        for step, kind, detail in self._monitor.advance(stop, give_up_before):
            self._note(step, None, kind, detail)
        self._writer.set_meta(verdict=self._monitor.verdict)
        self._writer.commit()
