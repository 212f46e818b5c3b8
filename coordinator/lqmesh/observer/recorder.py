"""Turn the records of the agents' journals into a recording, each exactly once."""

import json
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lqmesh.recording.format import (
    FORMAT_VERSION,
    MAX_BLOCK_ROWS,
    Agent,
    Block,
    Journal,
    link_columns,
)
from lqmesh.recording.reader import Recording
from lqmesh.recording.writer import Writer
from lqmesh.results.goal import Goal
from lqmesh.results.verdict import ConsensusMonitor
from lqmesh_agent.config import NEVER
from lqmesh_agent.errors import InputError
from lqmesh_agent.events import ENDINGS, describe, is_normal_end
from lqmesh_agent.messages import wire
from lqmesh_agent.messages.rows import row_width
from lqmesh_agent.model import Model
from lqmesh_agent.protocol.reporter import LOCKSTEP_AGE_S

PATIENCE_S = 3.0
"""How long the verdict waits for an agent that lags or is silent."""


@dataclass
class Progress:
    """How far one agent has been recorded."""

    id: str
    address: str
    model: dict[str, Any]
    first_step: int | None = None
    stop_step: int | None = None
    position: int | None = 0
    next_step: int = 0
    ending: str | None = None
    heard_s: float = 0.0
    extra_size: int = 0
    links: list[Any] = field(default_factory=list)


class Recorder:
    """Positions are committed with the rows that they cover, so a new Recorder can take over."""

    def __init__(self, path: Path, log: Callable[[str], None], goal: str = "consensus") -> None:
        self._goal = goal
        self.agents: dict[int, Progress] = {}
        self.addresses: set[str] = set()
        """The neighbors that records have named, for the caller to take."""
        self.unmet: set[int] = set()
        """The incarnations whose samples were used, and whose journals have not been seen."""
        self.counts: Counter[str] = Counter()
        self.writer = Writer(path)
        self.recording = recording = Recording(path)
        if recording.version != FORMAT_VERSION:
            raise InputError(f"{path} has an older format, and cannot be continued")
        self.writer.reopen()
        self._log = log
        self._run: str = recording.meta("run", "")
        self._state_size: int = recording.meta("state_size", 0)
        self._paced = recording.meta("speed") is not None
        self._monitor = self._new_monitor()
        self._watermarks: deque[tuple[float, int]] = deque([(0.0, 0)])
        self._changed: set[int] = set()
        self._announced = recording.meta("verdict", {}).get("period", -1)
        self._late_rows = False
        self._load_progress()

    def _new_monitor(self) -> ConsensusMonitor:
        recording, goal = self.recording, None
        if self._goal not in ("consensus", "none"):
            try:
                goal = Goal(self._goal, recording.tolerance, recording.period)
            except InputError as error:
                self._log(f"warning: {error}; the recording goes on without it")
        return ConsensusMonitor(recording, goal)

    def _load_progress(self) -> None:
        recording = self.recording
        for incarnation, agent_id, address, about in recording.agents():
            self._add_progress(incarnation, agent_id, address, about["model"])
        for incarnation, first_step, stop_step, position, links in recording.journals():
            agent = self.agents[incarnation]
            agent.links = json.loads(links)
            agent.first_step, agent.stop_step, agent.position = first_step, stop_step, position
        for incarnation, _, stop, _ in recording.row_runs():
            self.agents[incarnation].next_step = max(self.agents[incarnation].next_step, stop)
        for incarnation, _, kind, detail in recording.events_of("tuned", *ENDINGS):
            self._follow_event(self.agents[incarnation], kind, detail)
        self.writer.delete_verdicts()

    def _add_progress(self, incarnation: int, agent_id: str, address: str, model: Any) -> None:
        checked = Model.from_plain(model)
        if len(checked.offset) not in (0, self._state_size):
            raise wire.BadMessage("malformed")
        extra_size = checked.layout(self._state_size).extra_size
        self.agents[incarnation] = Progress(agent_id, address, model, extra_size=extra_size)
        self.unmet.discard(incarnation)

    def position(self, incarnation: int) -> int | None:
        return self.agents[incarnation].position if incarnation in self.agents else 0

    def receive(self, shipment: wire.Shipment, now_s: float) -> None:
        for incarnation, asked, following, records in shipment.parts:
            if asked != self.position(incarnation):
                continue  # another source has shipped the same records
            for body in records:
                try:
                    self._take(incarnation, wire.decode(body, wire.MAX_REPLY_BYTES))
                except wire.BadMessage as bad:
                    self.counts[f"dropped_{bad}"] += 1
                except (AttributeError, KeyError, TypeError, ValueError):
                    self.counts["dropped_malformed"] += 1
            if agent := self.agents.get(incarnation):
                agent.position, agent.heard_s = None if agent.position is None else following, now_s
                self._changed.add(incarnation)

    def _take(self, incarnation: int, record: wire.Message) -> None:
        agent = self.agents.get(incarnation)
        if isinstance(record, wire.Introduction):
            self._on_introduction(incarnation, record)
        elif agent is None or agent.position is None:
            return
        elif isinstance(record, wire.RowBatch):
            self._on_rows(incarnation, agent, record)
        elif isinstance(record, wire.Links):
            agent.links = record.links
        elif isinstance(record, wire.Notes):
            self.writer.add_stale((k, incarnation, j, used) for k, j, used in record.stale)
            for step, kind, detail in record.events:
                if kind == "tuned" and agent.model == detail["model"] != detail["before"]:
                    continue  # the Introduction before it has recorded this change
                self._follow_event(agent, kind, detail)
                self.writer.add_event(step, incarnation, kind, detail)
                self.addresses.update([str(detail["address"])] if kind == "linked" else [])
        elif isinstance(record, wire.LawNotes) and not len(record.message or b"") % 8:
            if record.listeners is not None:
                self.writer.add_message(record.step, incarnation, record.listeners, record.message)
            self.writer.add_logs(record.step, incarnation, record.logs)
        elif isinstance(record, wire.End):
            self._on_end(incarnation, agent, record)

    def _on_introduction(self, incarnation: int, record: wire.Introduction) -> None:
        about, size = record.about, int(record.about["state_size"])
        if not self._state_size and size > 0:
            self._run, self._state_size, period = record.run, size, float(about["period"])
            self._paced = about["speed"] is not None
            self.writer.set_meta(
                run=record.run, period=period, state_size=size, speed=about["speed"]
            )
        if size != self._state_size or (self._run and record.run and record.run != self._run):
            raise wire.BadMessage("foreign")
        if incarnation not in self.agents:
            self._add_progress(incarnation, record.id, record.address, about["model"])
            self.writer.add_agents([Agent(incarnation, record.id, record.address, about)])
        agent = self.agents[incarnation]
        agent.first_step = record.first_step if agent.first_step is None else agent.first_step
        if about["model"] != agent.model:
            # The event of this change was overwritten, unless it is the very next record.
            gains = {name: about[name] for name in ("gain", "K1", "K2") if name in about}
            detail = {"cause": "", "before": agent.model, "model": about["model"]} | gains
            self.writer.add_event(record.tuned_step, incarnation, "tuned", detail)
            agent.model = about["model"]
        agent.links = record.links
        self.addresses.update(record.neighbors)

    @staticmethod
    def _follow_event(agent: Progress, kind: str, detail: dict[str, Any]) -> None:
        if kind == "tuned":
            agent.model = detail["model"]
        elif kind in ENDINGS:
            agent.ending = kind

    def _on_rows(self, incarnation: int, agent: Progress, batch: wire.RowBatch) -> None:
        size, first = self._state_size, max(batch.first_step, agent.next_step)
        rows = np.frombuffer(batch.rows, "<f8").reshape(-1, row_width(size, agent.extra_size))
        if len(rows) > MAX_BLOCK_ROWS // 2:
            raise wire.BadMessage("malformed")
        # A kill can fall between writing a batch and marking its rows as written.
        if not len(rows := rows[first - batch.first_step :, :-1]):
            return
        columns = (
            rows[:, :size],
            rows[:, size : 2 * size],
            rows[:, 2 * size],
            rows[:, 2 * size + 1 :],
        )
        states, references, lateness, extras = (column.tobytes() for column in columns)
        neighbors, weights = link_columns(agent.links)
        data = states, references, lateness if self._paced else b"", extras, weights
        self.writer.add_block(Block(first, incarnation, len(rows), neighbors, *data))
        agent.first_step = first if agent.first_step is None else agent.first_step
        agent.next_step = first + len(rows)
        self._late_rows |= first < self._monitor.next_step
        self.unmet.update(j for j, *_ in agent.links if j not in self.agents)

    def _on_end(self, incarnation: int, agent: Progress, end: wire.End) -> None:
        agent.position, agent.stop_step = None, end.stop_step
        agent.first_step = agent.first_step if end.first_step is None else end.first_step
        if agent.ending is None:
            cause = "its host restarted" if end.stop_step is None else "it was killed, or crashed"
            self.note_vanished(incarnation, cause)
        self.writer.end_agent(incarnation)

    def note_vanished(self, incarnation: int, cause: str) -> None:
        agent, detail = self.agents[incarnation], {"cause": cause}
        agent.ending, step = "vanished", agent.stop_step or agent.next_step
        self.writer.add_event(step, incarnation, "vanished", detail)
        self._log(f"period {step}: {describe(agent.id, 'vanished', detail)}")

    def commit(self, now_s: float) -> None:
        if not self._changed:
            self.writer.commit()
            return
        self._commit_progress()
        speed = self.recording.meta("speed")
        silence_s = PATIENCE_S + (self.recording.period / speed if speed else LOCKSTEP_AGE_S)
        running = (a for a in self.agents.values() if a.position is not None and a.next_step)
        reported = min((a.next_step for a in running if now_s - a.heard_s < silence_s), default=0)
        watermarks = self._watermarks
        watermarks.append((now_s, reported))
        while len(watermarks) > 1 and watermarks[1][0] < now_s - PATIENCE_S:
            watermarks.popleft()
        self._update_verdict(reported, watermarks[0][1])

    def _commit_progress(self) -> None:
        changed = ((i, self.agents[i]) for i in self._changed)
        self.writer.set_journals(
            Journal(i, a.first_step, a.stop_step, a.position, json.dumps(a.links))
            for i, a in changed
        )
        self._changed.clear()
        self.writer.commit()

    def close(self, *, resumable: bool) -> None:
        # Agents that are stopped end a few steps apart, which is no split.
        survivors = (a for a in self.agents.values() if a.ending is None or is_normal_end(a.ending))
        try:
            self._commit_progress()
            if self._late_rows:  # they may change what was judged without them
                self._announced, self._monitor = (
                    self._monitor.next_step,
                    self._new_monitor(),
                )
                self.writer.delete_verdicts()
            stop = self.recording.extent().stop
            self._update_verdict(min((a.next_step or stop for a in survivors), default=stop), NEVER)
            self.writer.set_meta(observer=dict(self.counts))
        finally:
            self.recording.close()
            self.writer.close(resumable=resumable)

    def _update_verdict(self, stop: int, give_up_before: int) -> None:
        for step, kind, detail in self._monitor.advance(stop, give_up_before):
            self.writer.add_event(step, None, kind, detail)
            if step > self._announced:
                self._log(f"period {step}: {describe(None, kind, detail)}")
        self.writer.add_goal_distances(self._monitor.distances)
        self._monitor.distances.clear()
        self.writer.set_meta(verdict=self._monitor.verdict)
        self.writer.commit()
