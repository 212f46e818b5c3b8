"""One connected part of a scenario, as the theory needs it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from lqmesh.network.averaging import Weights, metropolis_weights, uniform_weights
from lqmesh.network.costs import cost_map
from lqmesh.network.graph import Arcs, Sparse
from lqmesh.scenario.scenario import Scenario
from lqmesh_agent.arrays import Floats, Ints
from lqmesh_agent.control.paths import on_path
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
    weights: Floats | None = None
    """As in `Network`."""
    phases: tuple[int, ...] = ()
    delay_of: Callable[[int, int], int] | None = None
    """The constant delay from a source to a listener, if any link has one."""

    @cached_property
    def offsets(self) -> Floats:
        zero = (0.0,) * self.states.shape[1]
        return np.array([model.offset or zero for model in self.models])

    @cached_property
    def arcs(self) -> Arcs:
        """The arcs of a whole cycle of phases."""
        weights = None if self.weights is None else self.weights.max(axis=0)
        arcs = Arcs.both_ways(len(self.states), self.edges, weights)
        return arcs.weighted(arcs.weights)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether each step has the same symmetric Laplacian, and uses that step's states."""
        two_way = self.weights is None or np.array_equal(self.weights[..., 0], self.weights[..., 1])
        return two_way and not self.phases and self.delay_of is None

    def pull_weights(self, phase: int) -> tuple[Arcs, Floats]:
        """Return the arcs of a phase, and the weight of each in its listener's pull."""
        weights = None if self.weights is None else self.weights[phase]
        arcs = Arcs.both_ways(len(self.states), self.edges, weights)
        found = self._weights(arcs, [model.law == DIFFUSIVE for model in self.models])
        return arcs, (found.of_arc * found.of_agent[arcs.listeners])[:, 0]

    @cached_property
    def roots(self) -> list[list[int]]:
        """The groups that hear each other and nobody else. A leader hears nobody."""
        from scipy.sparse.csgraph import connected_components

        arcs = self.arcs.where(~self.leaders[self.arcs.listeners])
        labels = connected_components(arcs.laplacian(), connection="strong")[1]
        hearing = set(
            labels[arcs.listeners[labels[arcs.listeners] != labels[arcs.sources]]].tolist()
        )
        groups: dict[int, list[int]] = {}
        for i, label in enumerate(labels.tolist()):
            if label not in hearing:
                groups.setdefault(label, []).append(i)
        return list(groups.values())

    @cached_property
    def leaders(self) -> np.ndarray:
        return np.array([bool(model.waypoints) for model in self.models])

    @cached_property
    def targets(self) -> Floats:
        """The states, with each leader at its last waypoint."""
        states = self.states.copy()
        for i in np.flatnonzero(self.leaders):
            states[i] = on_path(self.models[i], np.array(np.inf))
        return states

    @cached_property
    def coupling(self) -> tuple[Sparse, Floats]:
        """Return L and w such that agent i's pull is −wᵢ·(L·y)ᵢ."""
        return self._coupling([model.law == DIFFUSIVE for model in self.models])

    def _coupling(self, diffusive: Any) -> tuple[Sparse, Floats]:
        weights = self._weights(self.arcs, diffusive)
        return self.arcs.laplacian(weights.of_arc[:, 0]), weights.of_agent[:, 0]

    def _weights(self, arcs: Arcs, diffusive: Any) -> Weights:
        if self.models[0].averaging != "metropolis":
            return uniform_weights(arcs, diffusive)
        degrees = arcs.degrees.astype(float)
        return metropolis_weights(arcs, degrees, degrees[arcs.sources])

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
    order = np.argsort(part_of[network.edges[:, 0]], kind="stable")
    cuts = np.searchsorted(part_of[network.edges[order, 0]], range(1, len(network.parts)))

    def delay_of(part: list[int], source: int, listener: int) -> int:
        channel = scenario.channel_of(network.ids[part[listener]])
        return channel.of(network.ids[part[source]]).most_delay if channel else 0

    return [
        Component(
            place[network.edges[own]],
            scenario.states[part],
            [models[i] for i in part],
            scenario.control.period,
            None if network.weights is None else network.weights[:, own],
            scenario.phases,
            partial(delay_of, part) if scenario.longest_delay else None,
        )
        for part, own in zip(network.parts, np.split(order, cuts), strict=True)
    ]
