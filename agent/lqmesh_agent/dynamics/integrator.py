"""The paper's scalar agent, whose step is kept as short as it can be."""

from math import exp
from typing import Any

from lqmesh_agent.config import AgentConfig
from lqmesh_agent.control.averaging import mean
from lqmesh_agent.control.gain import tracking_gain
from lqmesh_agent.control.hearing import Contact, Hearing
from lqmesh_agent.control.laws import BuiltInLaw, describe
from lqmesh_agent.dynamics.interface import Dynamics
from lqmesh_agent.model import Model, State


class Integrator(Dynamics):
    """The paper's agent ẋ = g·(x − a), whose exact motion is x(τ) = a + e^(gτ)·(x − a)."""

    def __init__(self, config: AgentConfig) -> None:
        self.state = config.state[0]
        self.extras = self.logs = None  # a class attribute is slower to look up
        self._period = config.timing.period
        self._hearing, self._step = Hearing(config), 0
        self._contacts: list[Contact] = []
        self._plain = False
        """Whether those contacts need neither weights nor a channel."""
        self._solve(config.model)

    def sample(self, step: int, degree: int) -> State:
        self._step = step
        state: State = self.state
        return state

    def advance(self, samples: list[Any], contacts: list[Contact]) -> State:
        state = self.state
        if contacts is not self._contacts:
            self._contacts, self._plain = contacts, self._hearing.is_plain(contacts)
        if self._plain:
            samples.append(state)
            reference = mean(samples)
        else:
            x = [state]
            heard = self._hearing.hear(self._step, x, samples, contacts)
            [reference] = self._law.reference(self._step, x, x, heard, 0)
        self.state = reference + self._decay * (state - reference)
        return reference

    def tune(self, weights: dict[str, Any]) -> None:
        self._solve(self._law.model.tuned(weights))

    def describe(self) -> dict[str, Any]:
        return describe(self._law.model)

    def _solve(self, model: Model) -> None:
        self._law = BuiltInLaw(model)
        self._decay = exp(tracking_gain(model.q, model.r, model.alpha) * self._period)
