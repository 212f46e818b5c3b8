"""Every simulated agent but the paper's plain one: limits, offsets, leaders, plants and laws."""

import math
from typing import Any

import numpy as np

from lqmesh_agent import plugins
from lqmesh_agent.arrays import Floats
from lqmesh_agent.control.laws import Controller, plain
from lqmesh_agent.dynamics.interface import Dynamics, PlantFailure
from lqmesh_agent.model import Model, State


class ControlledDynamics(Dynamics):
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
