"""The paper's agent, in plain floats: its process needs no numpy."""

from math import exp
from typing import Any

from lqmesh_agent.config import AgentConfig
from lqmesh_agent.control.averaging import mean
from lqmesh_agent.control.gain import tracking_gain
from lqmesh_agent.dynamics.interface import Dynamics
from lqmesh_agent.model import Model, State


class Integrator(Dynamics):
    """The paper's agent ẋ = g·(x − a), whose exact motion is x(τ) = a + e^(gτ)·(x − a)."""

    def __init__(self, config: AgentConfig) -> None:
        self.state = config.state[0] if len(config.state) == 1 else list(config.state)
        self.extras = None  # a class attribute is slower to look up
        self._period = config.timing.period
        self._solve(config.model)

    def sample(self, step: int, degree: int) -> State:
        state: State = self.state
        return state

    def advance(self, samples: list[Any], ids: list[str]) -> State:
        state = self.state
        samples.append(state)
        reference = mean(samples)
        self.state = reference + self._decay * (state - reference)
        return reference

    def tune(self, weights: dict[str, Any]) -> None:
        self._solve(self._model.tuned(weights))

    def describe(self) -> dict[str, Any]:
        return {"model": self._model.to_plain(), "gain": self._gain}

    def _solve(self, model: Model) -> None:
        self._model, self._gain = model, tracking_gain(model.q, model.r, model.alpha)
        self._decay = exp(self._gain * self._period)


class VectorIntegrator(Integrator):
    """One integrator for each coordinate."""

    def advance(self, samples: list[Any], ids: list[str]) -> State:
        samples.append(self.state)
        reference = [mean(column) for column in zip(*samples, strict=True)]
        self.state = [a + self._decay * (x - a) for x, a in zip(self.state, reference, strict=True)]
        return reference
