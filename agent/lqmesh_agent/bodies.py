"""Every simulated agent but the paper's plain one: limits, offsets, leaders, plants and laws."""

import math
from typing import Any

import numpy as np

from lqmesh_agent import flows, plugins
from lqmesh_agent.arrays import Floats
from lqmesh_agent.controller import Controller, plain
from lqmesh_agent.model import Model
from lqmesh_agent.plants import DIVERGENCE, Body, Diverged, PlantFailure
from lqmesh_agent.wire import State


class ControlledBody(Body):
    """What simulated and real plants share: the controller, and the state at the boundary."""

    def __init__(self, model: Model, state: tuple[float, ...], period: float) -> None:
        self.x = np.array(state)
        self.state = plain(self.x)
        self.heading = np.array(model.heading)
        self.controller = Controller(model, len(state))
        self._period = period
        self._end_s = 0.0
        self._degree = 0
        self._previous_degree: int | None = None

    def sample(self, period_index: int, degree: int) -> State:
        # A link may yet be evicted at this boundary, so the last step's degree is what both
        # ends of each link can count on.
        self._degree = degree if self._previous_degree is None else self._previous_degree
        self._end_s = (period_index + 1) * self._period
        self._note()
        return self.controller.sample(self.x, self._degree)

    def tune(self, weights: dict[str, Any]) -> None:
        old = self.controller
        self.controller = Controller(old.model.tuned(weights), len(self.x), old.law)

    def describe(self) -> dict[str, Any]:
        return self.controller.describe()

    def _note(self, u: Floats | None = None) -> None:
        """Set the row's extras, with the input at the boundary once that is known."""
        model = self.controller.model
        inputs = [math.nan] * self.controller.input_size if u is None else u.tolist()
        self.extras = inputs if model.is_opaque else []
        self.extras += [float(self.heading)] * (model.kind == "unicycle")
        self.extras += [float(self._degree)] * (model.averaging == "metropolis")

    def _hold(self, samples: list[Any]) -> Floats:
        self._previous_degree = len(samples)
        try:
            return self.controller.hold(self.x, self._degree, samples, self._end_s)
        except Exception as error:
            raise PlantFailure(f"its law raised {plugins.explain(error)}") from None


class SimulatedBody(ControlledBody):
    def __init__(self, model: Model, state: tuple[float, ...], period: float) -> None:
        super().__init__(model, state, period)
        self._substeps = max(1, math.ceil(round(period * model.rate, 9)))
        if model.has_own_law:
            size = len(state)
            a, b = np.array(model.A or np.zeros((size, size))), np.array(model.B or np.eye(size))
            (self._phi,), (self._psi,) = flows.discretize(a, b, np.array([period / self._substeps]))

    def sample(self, period_index: int, degree: int) -> State:
        if self.controller.model.waypoints:
            self.x = flows.on_path(self.controller.model, np.array(period_index * self._period))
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
            self.heading = flows.turned(self.heading, x - self.x, model.look_ahead)
        self.x = x
