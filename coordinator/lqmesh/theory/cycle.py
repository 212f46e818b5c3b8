"""Networks with one-way links, phases or constant delays, as one linear map for each cycle.

The map acts on the states of the last d + 1 steps, newest first, where d is the longest delay.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from lqmesh.network.agreement import disagreement
from lqmesh.network.graph import Sparse
from lqmesh.theory.component import Component
from lqmesh_agent.arrays import Floats
from lqmesh_agent.control.closed_loop import closed_loop_of
from lqmesh_agent.control.hearing import Phases

DENSE_STATES = 1200
"""The most coordinates, over all agents and delays, for which a whole map is decomposed."""
MAX_WORK = 3e8
"""Matrix entries touched in stepping a network, which takes a few seconds."""


class Cycle:
    def __init__(self, component: Component, size: int) -> None:
        """`size` is the number of coordinates that act on each other: 1 for integrators."""
        self._component = component
        self.lengths = component.phases or (1,)
        matrices = {
            model: (np.eye(size), np.zeros((size, size)))
            if model.waypoints
            else closed_loop_of(model).step_matrices(size, component.period)
            for model in set(component.models)
        }
        own, pulled = zip(*(matrices[model] for model in component.models), strict=True)
        self.own: Sparse = scipy.sparse.block_diag(own, "csr")
        self._pulled: Sparse = scipy.sparse.block_diag(pulled, "csr")
        self._size, pairs = size, component.arcs.pairs.tolist()
        delay_of = component.delay_of or (lambda source, listener: 0)
        self._delays = {(i, j): delay_of(j, i) for i, j in pairs}
        self.depth = 1 + max(self._delays.values(), default=0)
        self.width = self.depth * len(component.states) * size

    @cached_property
    def steps(self) -> list[Sparse]:
        """The map of one step in each phase, on the states less their offsets."""
        count, maps = len(self._component.states), []
        for phase in range(len(self.lengths)):
            arcs, weights = self._component.pull_weights(phase)
            delays = np.array([self._delays.get((i, j), 0) for i, j in arcs.pairs.tolist()], int)
            shape = count, count * self.depth
            pull: Sparse = scipy.sparse.csr_array(
                (weights, (arcs.listeners, delays * count + arcs.sources)), shape
            )
            pull -= scipy.sparse.csr_array((weights, (arcs.listeners, arcs.listeners)), shape)
            newest = self.own @ scipy.sparse.eye(self.own.shape[0], self.width)
            newest += self._pulled @ scipy.sparse.kron(pull, scipy.sparse.eye(self._size))
            older = scipy.sparse.eye(self.width - newest.shape[0], self.width)
            maps.append(scipy.sparse.csr_array(scipy.sparse.vstack([newest, older])))
        return maps

    def matrix(self, drift: Floats | None = None) -> Floats:
        """Return the map of a whole cycle. With the `drift` of a step, a last coordinate is 1."""
        total: Any = np.eye(self.width + (drift is not None))
        for step, length in zip(self.steps, self.lengths, strict=True):
            dense = np.eye(len(total))
            dense[: self.width, : self.width] = step.toarray()
            if drift is not None:
                dense[: len(drift), -1] = drift
            with np.errstate(all="ignore"):
                total = np.linalg.matrix_power(dense, length) @ total
        return np.asarray(total)


class IntegratorCycle(Cycle):
    def __init__(self, component: Component) -> None:
        super().__init__(component, 1)
        self.start = np.tile(component.targets - component.offsets, (self.depth, 1))

    @cached_property
    def _matrix(self) -> Floats:
        return self.matrix()

    @cached_property
    def contraction(self) -> float:
        """The largest modulus for each step, beside the eigenvalue 1 of each root group."""
        if not np.isfinite(self._matrix).all():
            return float(np.finfo(float).max)
        # Blocks are decomposed apart, since a chain of equal agents has ill-conditioned eigenvalues.
        count, labels = connected_components(
            scipy.sparse.csr_array(self._matrix), connection="strong"
        )
        blocks = (self._matrix[np.ix_(labels == i, labels == i)] for i in range(count))
        values = np.concatenate([np.linalg.eigvals(block) for block in blocks])
        others = values[np.argsort(np.abs(values - 1))[len(self._component.roots) :]]
        return float(np.abs(others).max(initial=0) ** (1 / sum(self.lengths)))

    @cached_property
    def shares(self) -> Floats:
        """Row i has the share of each agent's first state in where agent i ends, if it is stable."""
        power, count = self._matrix, len(self._component.states)
        for _ in range(64):
            power, previous = power @ power, power
            power /= power.sum(axis=1, keepdims=True)  # or round-off would grow with the power
            if np.abs(power - previous).max() < 1e-15:
                break
        return np.asarray(power[:count].reshape(count, self.depth, count).sum(axis=1))

    def steps_to(self, tolerance: float) -> int | None:
        """Return the step from which the agents agree, unless finding it is too much work."""
        states, count, phases = self.start, len(self._component.states), Phases(self.lengths)
        # Convex steps never leave the range of the states that they use; others need a margin.
        convex = all(step.data.min(initial=0) >= 0 for step in self.steps)
        work = max(step.nnz for step in self.steps) * states.shape[1] + 1000
        since = 0
        for k in range(int(MAX_WORK / work)):
            if disagreement(states[:count]) > tolerance:
                since = k + 1
            elif disagreement(states) <= tolerance * (1 if convex else 1e-3):
                return since
            states = self.steps[phases.at(k)] @ states
        return None
