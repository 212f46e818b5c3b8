"""Dynamics: what an agent samples, and how it moves through one period."""

import math
from typing import Any, Protocol

from lqmesh_agent.config import AgentConfig
from lqmesh_agent.control import tracking_gain
from lqmesh_agent.wire import State


class Body(Protocol):
    """The protocol's view of what it controls."""

    state: State

    def step(self, samples: list[Any]) -> State:
        """Track the average of the neighbors' samples and its own; return that reference."""

    def describe(self) -> dict[str, Any]:
        """Return what a reader of the recording needs to rebuild the motion."""


class Integrator:
    """The paper's agent ẋ = g·(x − a), whose exact motion is x(τ) = a + e^(gτ)·(x − a)."""

    def __init__(self, config: AgentConfig) -> None:
        self.state: Any = config.state[0]
        self._config = config
        self._gain = tracking_gain(config.q, config.r, config.alpha)
        self._decay = math.exp(self._gain * config.timing.period)

    def step(self, samples: list[Any]) -> State:
        state = self.state
        samples.append(state)
        # fsum rounds once, so the order of the neighbors cannot change a single bit.
        reference = math.fsum(samples) / len(samples)
        self.state = reference + self._decay * (state - reference)
        return reference

    def describe(self) -> dict[str, Any]:
        config = self._config
        return {"gain": self._gain, "q": config.q, "r": config.r, "alpha": config.alpha}


class VectorIntegrator(Integrator):
    """One integrator for each coordinate."""

    def __init__(self, config: AgentConfig) -> None:
        super().__init__(config)
        self.state = list(config.state)

    def step(self, samples: list[Any]) -> State:
        samples.append(self.state)
        reference = [math.fsum(column) / len(samples) for column in zip(*samples, strict=True)]
        self.state = [a + self._decay * (x - a) for x, a in zip(self.state, reference, strict=True)]
        return reference


def make_body(config: AgentConfig) -> Body:
    return Integrator(config) if len(config.state) == 1 else VectorIntegrator(config)
