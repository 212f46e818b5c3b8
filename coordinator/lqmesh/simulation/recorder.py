"""Write a simulation's rows and events as the observer of a run would."""

from pathlib import Path
from typing import Any

import numpy as np

from lqmesh.recording.format import MAX_BLOCK_ROWS, Agent, Block, Journal, link_columns
from lqmesh.recording.reader import Recording
from lqmesh.recording.writer import Writer
from lqmesh.results.verdict import ConsensusMonitor
from lqmesh.scenario.plan import launched_lives
from lqmesh.scenario.scenario import Scenario
from lqmesh.simulation.outcomes import StepRows
from lqmesh.simulation.stepper import Stepper
from lqmesh_agent.config import NEVER, network_detail
from lqmesh_agent.control.laws import describe

BUFFERED_VALUES = 1 << 23


class SimulationRecorder:
    """A life's number in the timeline, from 1, stands for its incarnation."""

    def __init__(self, path: Path, stepper: Stepper, scenario: Scenario) -> None:
        self._path = path
        self._lives = lives = launched_lives(scenario)
        self._stepper = stepper
        self._writer = Writer(path)
        self._rows: list[StepRows] = []
        stepper.outcomes.writer = self._writer
        self._first_step = 0
        about = {model: describe(model) for model in set(stepper.models)}
        self._writer.add_agents(
            Agent(
                i + 1,
                life.id,
                "",
                about[stepper.models[i]]
                | network_detail(scenario.channel_of(life.id), scenario.phases),
            )
            for i, life in lives.items()
        )

    def event(self, step: int, life: int, kind: str, **detail: Any) -> None:
        self._writer.add_event(step, life + 1, kind, detail)

    def add(self, rows: StepRows) -> None:
        self._rows.append(rows)
        if len(self._rows) >= min(MAX_BLOCK_ROWS // 2, BUFFERED_VALUES // rows.states.size):
            self.flush()

    def flush(self) -> None:
        """Write the buffered rows. Call this before the graph changes."""
        if not self._rows:
            return
        stepper, count = self._stepper, len(self._rows)
        states, references, extras = (
            np.stack(a, axis=1).astype("<f8") for a in zip(*self._rows, strict=True)
        )
        for i in np.flatnonzero(stepper.alive).tolist():
            neighbors, weights = link_columns(
                [[c.incarnation, *c.weights] for c in stepper.links.contacts(i)]
            )
            own_extras = extras[i, :, : stepper.models[i].layout(states.shape[2]).extra_size]
            data = states[i].tobytes(), references[i].tobytes(), b"", own_extras.tobytes(), weights
            self._writer.add_block(Block(self._first_step, i + 1, count, neighbors, *data))
        self._writer.commit()
        self._first_step += count
        self._rows.clear()

    def conclude(
        self, failed: dict[int, int], goal: dict[str, Any], distances: list[tuple[int, float]]
    ) -> None:
        """`failed` has the first step without each life that has failed."""
        self._writer.add_goal_distances(distances)
        self.flush()
        with Recording(self._path) as recording:
            monitor = ConsensusMonitor(recording)
            for step, kind, detail in monitor.advance(self._first_step, NEVER):
                self._writer.add_event(step, None, kind, detail)
        self._writer.set_journals(
            Journal(
                i + 1,
                life.first,
                min(max(life.first, self._first_step), failed.get(i, life.stop)),
                None,
            )
            for i, life in self._lives.items()
        )
        self._writer.set_meta(verdict=monitor.verdict | {"goal": goal}, observer={})

    def close(self) -> None:
        self._writer.close()
