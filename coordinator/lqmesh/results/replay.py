"""Run a user's own law again on the recorded samples. This executes the code that a recording names."""

from contextlib import suppress

import numpy as np

from lqmesh.recording.window import Segment, Window
from lqmesh_agent.arrays import Floats
from lqmesh_agent.dynamics.interface import PlantFailure
from lqmesh_agent.dynamics.simulated import SimulatedDynamics


class Replay:
    def __init__(self, window: Window, individuals: dict[int, SimulatedDynamics]) -> None:
        """`bodies` lasts from window to window, since a law may have a memory."""
        self.held, self.ends = np.full((2, *window.states.shape), np.nan)
        self._window = window
        self._individuals: dict[int, SimulatedDynamics] = {}
        for group in window.groups:
            model = group.model
            for column in group.columns.tolist() if model.has_own_law and not model.driver else ():
                agent = window.agents[column]
                if agent.incarnation not in individuals:
                    own = type(model).from_plain(agent.about["model"])
                    zero = (0.0,) * window.context.state_size
                    individuals[agent.incarnation] = SimulatedDynamics(
                        own, zero, window.context.period
                    )
                self._individuals[column] = individuals[agent.incarnation]

    def step(self, segment: Segment, rows: slice, samples: Floats, used: np.ndarray) -> None:
        window = self._window
        for column, dynamics in self._individuals.items():
            arcs = segment.arcs[:, 0] == column
            width = None if dynamics.controller.model.averaging == "metropolis" else -1
            for i, row in enumerate(range(rows.start, rows.stop)):
                own = samples[i, arcs & used[i], :width]
                if np.isnan(own).any() or np.isnan(window.references[row, column, 0]):
                    continue
                dynamics.x = window.states[row, column].copy()
                dynamics.sample(window.first_period + row, len(own))
                with suppress(PlantFailure):
                    self.held[row, column] = dynamics.step(own.tolist())
                    self.ends[row, column] = dynamics.x
