"""Run a user's own law again on the recorded samples. This executes the code that a recording names."""

from contextlib import suppress

import numpy as np

from lqmesh.recording.window import Window
from lqmesh.results.references import Heard
from lqmesh_agent.dynamics.interface import PlantFailure
from lqmesh_agent.dynamics.simulated import SimulatedDynamics
from lqmesh_agent.model import Model


class Replay:
    def __init__(self, window: Window, agents: dict[int, SimulatedDynamics]) -> None:
        """`agents` lasts from window to window, since a law may have a memory."""
        self.references, self.ends = np.full((2, *window.states.shape), np.nan)
        self._window = window
        self._by_column: dict[int, SimulatedDynamics] = {}
        for column, agent in enumerate(window.agents):
            model, zero = Model.from_plain(agent.about["model"]), (0.0,) * window.states.shape[2]
            if model.has_own_law and not model.driver:
                if agent.incarnation not in agents:
                    agents[agent.incarnation] = SimulatedDynamics(
                        model, zero, window.context.period
                    )
                self._by_column[column] = agents[agent.incarnation]

    def advance(self, heard: Heard) -> None:
        window = self._window
        for column, dynamics in self._by_column.items():
            layout = dynamics.model.layout(window.context.state_size)
            for i, row in enumerate(range(heard.rows.start, heard.rows.stop)):
                arcs = (heard.arcs.listeners == column) & heard.used[i]
                states = heard.samples[i, arcs]
                if np.isnan(states).any() or np.isnan(window.references[row, column, 0]):
                    continue
                samples = layout.join_samples(states.tolist(), heard.degrees[i, arcs].tolist())
                ids = [window.agents[j].id for j in heard.arcs.sources[arcs]]
                dynamics.set_state(window.states[row, column].copy())
                dynamics.sample(window.first_step + row, len(ids))
                with suppress(PlantFailure):
                    self.references[row, column] = dynamics.advance(samples, ids)
                    self.ends[row, column] = dynamics.x
