"""One connected part of a scenario, as the theory needs it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lqmesh.network.averaging import metropolis_weights, uniform_weights
from lqmesh.network.costs import cost_map
from lqmesh.network.graph import Arcs, Sparse
from lqmesh.scenario.scenario import Scenario
from lqmesh_agent.arrays import Floats, Ints
from lqmesh_agent.model import DIFFUSIVE, Model

DENSE_AGENTS = 2500
"""Beyond this size, a part gets only what sparse methods can give."""


@dataclass(frozen=True)
class Component:
    """One connected part of a scenario."""

    edges: Ints
    states: Floats
    models: list[Model]
    period: float

    @cached_property
    def offsets(self) -> Floats:
        zero = (0.0,) * self.states.shape[1]
        return np.array([model.offset or zero for model in self.models])

    @cached_property
    def arcs(self) -> Arcs:
        return Arcs.both_ways(len(self.states), self.edges)

    @cached_property
    def leaders(self) -> np.ndarray:
        return np.array([bool(model.waypoints) for model in self.models])

    @cached_property
    def targets(self) -> Floats:
        """The states, with each leader at its last waypoint."""
        states = self.states.copy()
        for i in np.flatnonzero(self.leaders):
            states[i] = self.models[i].waypoints[-1][1:]
        return states

    @cached_property
    def coupling(self) -> tuple[Sparse, Floats]:
        """Return L and w such that agent i's pull is −wᵢ·(L·y)ᵢ."""
        return self._coupling([model.law == DIFFUSIVE for model in self.models])

    def _coupling(self, diffusive: Any) -> tuple[Sparse, Floats]:
        arcs, degrees = self.arcs, self.arcs.degrees.astype(float)
        if self.models[0].averaging == "metropolis":
            weights = metropolis_weights(arcs, degrees, degrees[arcs.sources])
        else:
            weights = uniform_weights(arcs, diffusive)
        return arcs.laplacian(weights.of_arc[:, 0]), weights.of_agent[:, 0]

    def cost_weights(self, name: str) -> tuple[Sparse, Floats]:
        """Return Q and the diagonal of R, from each agent's own q and r."""
        q, r = np.array([(model.q, model.r) for model in self.models]).T
        return cost_map(name, self.arcs).weight(q), r

    def averaging_spectrum(self) -> Floats:
        """Return the eigenvalues of G, largest first."""
        matrix, scale = self._coupling(diffusive=False)
        return 1 - np.linalg.eigvalsh(matrix.toarray() * np.sqrt(np.outer(scale, scale)))


def components(scenario: Scenario) -> list[Component]:
    network, models = scenario.network, scenario.first_models
    part_of, place = np.zeros((2, len(network.ids)), np.int64)
    for number, part in enumerate(network.parts):
        part_of[part], place[part] = number, np.arange(len(part))
    edges = network.edges[np.argsort(part_of[network.edges[:, 0]], kind="stable")]
    groups = np.split(
        place[edges], np.searchsorted(part_of[edges[:, 0]], range(1, len(network.parts)))
    )
    return [
        Component(own, scenario.states[part], [models[i] for i in part], scenario.control.period)
        for part, own in zip(network.parts, groups, strict=True)
    ]
