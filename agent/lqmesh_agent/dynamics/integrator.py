"""The paper's agent, in plain floats: its process needs no numpy."""

from math import exp
from typing import Any

from lqmesh_agent.config import AgentConfig
from lqmesh_agent.control.averaging import mean, pull, sample_weights
from lqmesh_agent.control.gain import tracking_gain
from lqmesh_agent.control.hearing import Contact, Hearing, require_size
from lqmesh_agent.dynamics.interface import Dynamics
from lqmesh_agent.model import Model, State


class Integrator(Dynamics):
    """The paper's agent ẋ = g·(x − a), whose exact motion is x(τ) = a + e^(gτ)·(x − a)."""

    def __init__(self, config: AgentConfig) -> None:
        self.state = config.state[0] if len(config.state) == 1 else list(config.state)
        self.extras = self.logs = None  # a class attribute is slower to look up
        self._period = config.timing.period
        self._hearing, self._step = Hearing(config), 0
        self._plain: list[Contact] | None = None
        """The last list of contacts that needed neither weights nor a channel."""
        self._solve(config.model)

    def sample(self, step: int, degree: int) -> State:
        self._step = step
        state: State = self.state
        return state

    def advance(self, samples: list[Any], contacts: list[Contact]) -> State:
        state = self.state
        if contacts is self._plain or self._is_plain(contacts):
            samples.append(state)
            reference = mean(samples)
        else:
            [reference] = self._weighted_mean([state], samples, contacts)
        self.state = reference + self._decay * (state - reference)
        return reference

    def _is_plain(self, contacts: list[Contact]) -> bool:
        self._plain = contacts if self._hearing.is_plain(contacts) else None
        return self._plain is not None

    def _weighted_mean(
        self, state: list[float], samples: list[Any], contacts: list[Contact]
    ) -> list[float]:
        heard = require_size(self._hearing.hear(self._step, state, samples, contacts), len(state))
        pulls = pull(state, heard.messages, sample_weights(self._model, heard.weights, 0, []))
        return [x + own for x, own in zip(state, pulls, strict=True)]

    def tune(self, weights: dict[str, Any]) -> None:
        self._solve(self._model.tuned(weights))

    def describe(self) -> dict[str, Any]:
        return {"model": self._model.to_plain(), "gain": self._gain}

    def _solve(self, model: Model) -> None:
        self._model, self._gain = model, tracking_gain(model.q, model.r, model.alpha)
        self._decay = exp(self._gain * self._period)


class VectorIntegrator(Integrator):
    """One integrator for each coordinate."""

    def advance(self, samples: list[Any], contacts: list[Contact]) -> State:
        if contacts is self._plain or self._is_plain(contacts):
            reference = [mean(column) for column in zip(self.state, *samples, strict=True)]
        else:
            reference = self._weighted_mean(self.state, samples, contacts)
        self.state = [a + self._decay * (x - a) for x, a in zip(self.state, reference, strict=True)]
        return reference
