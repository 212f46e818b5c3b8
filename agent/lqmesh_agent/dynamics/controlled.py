"""The stages of a step that simulated and real plants share.

    send → channel → weights → law → plant → row

`sample` is the first. `_reference` runs the next three. A subclass moves the plant, and the
protocol records the row from `state`, the reference and `extras`.
"""

import math
from typing import Any

import numpy as np

from lqmesh_agent import plugins
from lqmesh_agent.arrays import Floats, plain
from lqmesh_agent.config import AgentConfig
from lqmesh_agent.control import laws
from lqmesh_agent.control.averaging import sample_weights
from lqmesh_agent.control.hearing import Contact, Hearing
from lqmesh_agent.control.paths import on_path
from lqmesh_agent.dynamics.interface import Dynamics, PlantFailure
from lqmesh_agent.model import State


class ControlledDynamics(Dynamics):
    def __init__(self, config: AgentConfig) -> None:
        self.model = model = config.model
        state = config.state
        self.input_size = model.input_size(len(state))
        self.heading = np.array(model.heading)
        self.set_state(np.array(state))
        self._law = laws.UserLaw(model, len(state)) if model.has_own_law else laws.BuiltInLaw(model)
        self.layout = config.layout
        self._hearing = Hearing(config)
        self._offset = np.array(model.offset or (0.0,) * len(state))
        self._period = config.timing.period
        self._step = self._degree = 0
        self._previous_degree: int | None = None

    def set_state(self, x: Floats) -> None:
        self.x, self.state = x, plain(x)

    def sample(self, step: int, degree: int) -> State:
        # A link may yet be evicted at this boundary, so the agent publishes the last step's
        # degree, which both ends of each link can rely on.
        self._degree = degree if self._previous_degree is None else self._previous_degree
        self._step = step
        self._set_extras()
        aligned = (self.x - self._offset).tolist()
        numbers = self.layout.sample(aligned, float(self._degree), self.x.tolist())
        return numbers[0] if len(numbers) == 1 else numbers

    def _reference(self, samples: list[Any], contacts: list[Contact]) -> Floats:
        self._previous_degree = len(samples)
        if self.model.waypoints:
            return on_path(self.model, np.array((self._step + 1) * self._period))
        heard = self._hearing.hear(self._step, self.x.tolist(), samples, contacts)
        shares = sample_weights(self.model, heard.weights, self._degree, heard.degrees)
        now = laws.Boundary(self._step, self.x, self.x - self._offset, heard, shares)
        try:
            return self._law.reference(now)
        except Exception as error:
            raise PlantFailure(f"its law raised {plugins.explain(error)}") from None

    def tune(self, weights: dict[str, Any]) -> None:
        model = self.model.tuned(weights)
        if not model.has_own_law:
            self._law = laws.BuiltInLaw(model)
        self.model = model

    def describe(self) -> dict[str, Any]:
        return laws.describe(self.model)

    def _set_extras(self, u: Floats | None = None) -> None:
        """Set the row's extras, with the input at the boundary once that is known."""
        inputs = [math.nan] * self.input_size if u is None else u.tolist()
        self.extras = self.layout.extras(inputs, float(self.heading), float(self._degree))
