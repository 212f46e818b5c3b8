"""Every simulated agent but the paper's plain one: limits, offsets, leaders, plants and laws."""

import math
from typing import Any

import numpy as np

from lqmesh_agent import plugins
from lqmesh_agent.arrays import Floats
from lqmesh_agent.control import closed_loop
from lqmesh_agent.control.laws import plain
from lqmesh_agent.control.paths import on_path, turned
from lqmesh_agent.dynamics.controlled import ControlledDynamics
from lqmesh_agent.dynamics.interface import DIVERGENCE, Diverged, PlantFailure
from lqmesh_agent.model import Model, State


class SimulatedDynamics(ControlledDynamics):
    def __init__(self, model: Model, state: tuple[float, ...], period: float) -> None:
        super().__init__(model, state, period)
        self._substeps = max(1, math.ceil(round(period * model.rate, 9)))
        if model.has_own_law:
            size = len(state)
            a, b = np.array(model.A or np.zeros((size, size))), np.array(model.B or np.eye(size))
            (self._phi,), (self._psi,) = closed_loop.discretize(
                a, b, np.array([period / self._substeps])
            )

    def sample(self, period_index: int, degree: int) -> State:
        if self.controller.model.waypoints:
            self.x = on_path(self.controller.model, np.array(period_index * self._period))
            self.state = plain(self.x)
        return super().sample(period_index, degree)

    def step(self, samples: list[Any]) -> State:
        held, flow = self._hold(samples), self.controller.flow
        with np.errstate(all="ignore"):
            if self.controller.model.waypoints:
                self._move_to(held)
            elif flow:
                self._move_to(flow.move(self.x, held, np.array([self._period]))[0])
            else:
                self._follow_own_law(held)
        self.state = plain(self.x)
        return plain(held)

    def _follow_own_law(self, held: Floats) -> None:
        """Hold each input for one tick of the inner rate, as a real controller would."""
        for substep in range(self._substeps):
            try:
                u = self.controller.input(self.x, held)
            except Exception as error:
                raise PlantFailure(f"its law raised {plugins.explain(error)}") from None
            if substep == 0:
                self._note(u)
            self._move_to(self._phi @ self.x + self._psi @ u)

    def _move_to(self, x: Floats) -> None:
        if not (np.abs(x) < DIVERGENCE).all():
            raise Diverged
        model = self.controller.model
        if model.kind == "unicycle":
            self.heading = turned(self.heading, x - self.x, model.look_ahead)
        self.x = x
