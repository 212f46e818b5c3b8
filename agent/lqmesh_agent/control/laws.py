"""An agent's law, whichever it is: what to hold at a boundary, and the input in between."""

import math
from typing import Any

import numpy as np

from lqmesh_agent import plugins
from lqmesh_agent.arrays import Floats
from lqmesh_agent.control import closed_loop
from lqmesh_agent.control.paths import on_path
from lqmesh_agent.model import DIFFUSIVE, Model, State


def plain(vector: Floats) -> State:
    values: list[float] = vector.tolist()
    return values[0] if len(values) == 1 else values


class Controller:
    def __init__(self, model: Model, size: int, law: plugins.Law | None = None) -> None:
        self.model = model
        self.input_size = model.input_size(size)
        self.law = law or (
            plugins.load(model.law, model.law_options, plugins.Law) if model.has_own_law else None
        )
        self.flow = None if self.law else closed_loop.closed_loop_of(model)
        self._size = size
        self._offset = np.array(model.offset or (0.0,) * size)

    def describe(self) -> dict[str, Any]:
        return {"model": self.model.to_plain()} | (self.flow.gains() if self.flow else {})

    def sample(self, state: Floats, degree: int) -> State:
        """Return what the neighbors get: the state less its offset, and for Metropolis a degree."""
        aligned = state - self._offset
        return plain(
            np.append(aligned, degree) if self.model.averaging == "metropolis" else aligned
        )

    def hold(self, state: Floats, degree: int, samples: list[Any], end_s: float) -> Floats:
        """Return what to hold until model time `end_s`. `degree` is the one that was published."""
        model, size = self.model, self._size
        if model.waypoints:
            return on_path(model, np.array(end_s))
        metropolis = model.averaging == "metropolis"
        # Sorted, so that the order in which links came up cannot reach a user's law.
        rows = np.array(sorted(samples), float).reshape(len(samples), size + metropolis)
        aligned = state - self._offset
        if self.law:
            return plugins.as_vector(
                self.law.hold(aligned, rows[:, :size]), size, "the law's hold()"
            )
        weights: Any = 1.0 if model.law == DIFFUSIVE else 1 / (1 + len(rows))
        if metropolis:
            weights = 1 / (1 + np.maximum(rows[:, size:], max(degree, len(rows))))
        pull = np.array([math.fsum(column) for column in (weights * (rows[:, :size] - aligned)).T])
        return pull if model.law == DIFFUSIVE else state + pull

    def input(self, state: Floats, held: Floats) -> Floats:
        if self.flow:
            return self.flow.input(state, held)
        assert self.law
        demand = self.law.input(state - self._offset, held.copy())
        return closed_loop.limited(
            self.model, plugins.as_vector(demand, self.input_size, "the law's input()")
        )
