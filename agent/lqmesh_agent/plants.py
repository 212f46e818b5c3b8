"""What the protocol controls, and the paper's own agent, which needs no numpy."""

from math import exp, fsum, inf
from typing import Any

from lqmesh_agent.config import AgentConfig
from lqmesh_agent.control import tracking_gain
from lqmesh_agent.model import Model
from lqmesh_agent.wire import State

DIVERGENCE = 1e100


class PlantFailure(Exception):
    """This agent cannot go on. The others can."""


class Diverged(PlantFailure):
    """The whole run is lost."""

    def __str__(self) -> str:
        return f"the run diverges: its state has passed {DIVERGENCE:g}; see `lqmesh analyze`"


class Body:
    state: Any
    extras: list[float] | None = None
    """More numbers for the present row: see `Model.extra_size`."""
    watch_s = inf
    """How often to ask for a `failure`."""

    def sample(self, period_index: int, degree: int) -> State:
        """Fix the state of this boundary, and return what the neighbors get of it."""
        raise NotImplementedError

    def step(self, samples: list[Any]) -> State:
        """Move through one period on the neighbors' samples, and return what was held."""
        raise NotImplementedError

    def tune(self, weights: dict[str, Any]) -> None:
        """Take new weights and recompute the gain, or raise InputError and keep the old."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        """Return the model and the gains."""
        raise NotImplementedError

    def failure(self, now_s: float) -> str | None:
        return None

    def forgive(self, now_s: float) -> None:
        """Do not blame the plant for a time in which the whole process stood still."""

    def close(self) -> None:
        """Stop the plant safely."""


class Integrator(Body):
    """The paper's agent ẋ = g·(x − a), whose exact motion is x(τ) = a + e^(gτ)·(x − a)."""

    def __init__(self, config: AgentConfig) -> None:
        self.state = config.state[0] if len(config.state) == 1 else list(config.state)
        self.extras = None  # a class attribute is slower to look up
        self._period = config.timing.period
        self._solve(config.model)

    def sample(self, period_index: int, degree: int) -> State:
        state: State = self.state
        return state

    def step(self, samples: list[Any]) -> State:
        state = self.state
        samples.append(state)
        # fsum rounds once, so the order of the neighbors cannot change a single bit.
        reference = fsum(samples) / len(samples)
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

    def step(self, samples: list[Any]) -> State:
        samples.append(self.state)
        reference = [fsum(column) / len(samples) for column in zip(*samples, strict=True)]
        self.state = [a + self._decay * (x - a) for x, a in zip(self.state, reference, strict=True)]
        return reference


def make_body(config: AgentConfig) -> Body:
    if config.model.is_papers:
        return Integrator(config) if len(config.state) == 1 else VectorIntegrator(config)
    if config.model.driver:
        from lqmesh_agent.hardware import HardwareBody

        return HardwareBody(config)
    from lqmesh_agent.bodies import SimulatedBody

    return SimulatedBody(config.model, config.state, config.timing.period)


def modules_for(model: Model) -> list[str]:
    """Return what a keeper should load before it forks such an agent, for all forks to share."""
    if model.is_papers:
        return []
    needs_scipy = model.kind == "linear" or model.has_own_law
    clipped = model.kind == "linear" and bool(model.input_limit)
    return [
        "lqmesh_agent.hardware",
        *["lqmesh_agent.riccati"] * needs_scipy,
        *["scipy.integrate"] * clipped,
    ]
