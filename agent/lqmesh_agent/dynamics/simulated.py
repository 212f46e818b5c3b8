"""Every simulated agent but the paper's plain one: limits, offsets, leaders, plants and laws."""

import math
from typing import Any

import numpy as np

from lqmesh_agent.arrays import Floats, plain
from lqmesh_agent.config import AgentConfig
from lqmesh_agent.control import closed_loop
from lqmesh_agent.control.hearing import Contact
from lqmesh_agent.control.paths import on_path, turned
from lqmesh_agent.dynamics.controlled import ControlledDynamics
from lqmesh_agent.dynamics.interface import DIVERGENCE, Diverged
from lqmesh_agent.model import State


class SimulatedDynamics(ControlledDynamics):
    def __init__(self, config: AgentConfig) -> None:
        super().__init__(config)
        model, state, period = self.model, config.state, config.timing.period
        self._substeps = max(1, math.ceil(round(period * model.rate, 9)))
        if model.has_inner_law:
            size, tick = len(state), np.array([period / self._substeps])
            a, b = np.array(model.A or np.zeros((size, size))), np.array(model.B or np.eye(size))
            (self._phi,), (self._psi,) = closed_loop.discretize(a, b, tick)

    def sample(self, step: int, degree: int) -> State:
        if self.model.waypoints:
            self.set_state(on_path(self.model, np.array(step * self._period)))
        return super().sample(step, degree)

    def advance(self, samples: list[Any], contacts: list[Contact]) -> State:
        reference = self._reference(samples, contacts)
        with np.errstate(all="ignore"):
            if self.model.waypoints:
                self._move_to(reference)
            elif not self.model.has_inner_law:
                period = np.array([self._period])
                self._move_to(self._law.loop.move(self.x, self._target(reference), period)[0])
            else:
                self._follow_own_law(reference)
        self.set_state(self.x)
        return plain(reference)

    def _follow_own_law(self, reference: Floats) -> None:
        """Hold each input for one tick of the inner rate, as a real controller would."""
        for substep in range(self._substeps):
            u = self._input_at(self.x, reference, self._period / self._substeps)
            if substep == 0:
                self._set_extras(u)
            self._move_to(self._phi @ self.x + self._psi @ u)

    def _move_to(self, x: Floats) -> None:
        if not (np.abs(x) < DIVERGENCE).all():
            raise Diverged
        if self.model.kind == "unicycle":
            self.heading = turned(self.heading, x - self.x, self.model.look_ahead)
        self.x = x
