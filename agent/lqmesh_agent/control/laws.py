"""An agent's law: the reference that it takes at a boundary, and its input until the next."""

from typing import Any, NamedTuple

import numpy as np

from lqmesh_agent import plugins
from lqmesh_agent.arrays import Floats
from lqmesh_agent.control import averaging
from lqmesh_agent.control.closed_loop import closed_loop_of, limited
from lqmesh_agent.control.hearing import Heard
from lqmesh_agent.model import DIFFUSIVE, Model


class Boundary(NamedTuple):
    """What a law knows at one boundary."""

    step: int
    state: Floats
    x: Floats
    """The state less its offset, as the samples are."""
    heard: Heard
    shares: list[float]
    """The weight of each message in the built-in average."""


class BuiltInLaw:
    """The paper's tracker of the average, or the diffusive law, whose reference is the pull."""

    def __init__(self, model: Model) -> None:
        self._diffusive = model.law == DIFFUSIVE
        self.loop = closed_loop_of(model)
        self.input = self.loop.input

    def reference(self, now: Boundary) -> Floats:
        pull = np.array(averaging.pull(now.x.tolist(), now.heard.messages, now.shares))
        return pull if self._diffusive else now.state + pull


class UserLaw:
    def __init__(self, model: Model, size: int) -> None:
        self._law: plugins.Law = plugins.load(model.law, model.law_options, plugins.Law)
        self._model = model
        self._offset = np.array(model.offset or (0.0,) * size)

    def reference(self, now: Boundary) -> Floats:
        # Sorted, so that the order in which links came up cannot reach the law.
        neighbors = np.array(sorted(now.heard.messages), float).reshape(-1, len(now.x))
        return plugins.as_vector(self._law.hold(now.x, neighbors), len(now.x), "the law's hold()")

    def input(self, state: Floats, reference: Floats) -> Floats:
        demand = self._law.input(state - self._offset, reference.copy())
        size = self._model.input_size(len(state))
        return limited(self._model, plugins.as_vector(demand, size, "the law's input()"))


def describe(model: Model) -> dict[str, Any]:
    """Return a model and its gains, as an agent reports them."""
    gains = {} if model.has_own_law else closed_loop_of(model).gains()
    return {"model": model.to_plain()} | gains
