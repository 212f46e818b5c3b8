"""Run a user's own law again on the recorded samples. This executes the code that a recording names."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from lqmesh.recording.window import Window
from lqmesh.results.references import Heard
from lqmesh_agent.config import PLAIN, AgentConfig, Timing
from lqmesh_agent.control.hearing import Contact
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
                    config = AgentConfig(agent.id, "", zero, model, Timing(window.context.period))
                    phases = tuple(agent.about.get("phases", ()))
                    config = replace(config, channel=window.channels[column], phases=phases)
                    agents[agent.incarnation] = SimulatedDynamics(config)
                self._by_column[column] = agents[agent.incarnation]

    def advance(self, heard: Heard) -> None:
        window, arcs, weights = self._window, heard.segment.arcs, heard.segment.weights
        for column, dynamics in self._by_column.items():
            for i, row in enumerate(range(heard.rows.start, heard.rows.stop)):
                own = np.flatnonzero((arcs.listeners == column) & heard.used[i]).tolist()
                if np.isnan(heard.states[i, own]).any() or np.isnan(
                    window.references[row, column, 0]
                ):
                    continue
                samples, contacts = [], []
                for arc in own:
                    source, state = window.agents[arcs.sources[arc]], heard.states[i, arc].tolist()
                    aligned, degree = heard.samples[i, arc].tolist(), heard.degrees[i, arc]
                    samples.append(dynamics.layout.sample(aligned, degree, state))
                    contacts.append(
                        Contact(source.id, source.incarnation, weights[arc] if weights else PLAIN)
                    )
                dynamics.set_state(window.states[row, column].copy())
                dynamics.sample(window.first_step + row, len(own))
                with suppress(PlantFailure):
                    self.references[row, column] = dynamics.advance(samples, contacts)
                    self.ends[row, column] = dynamics.x
