"""One period of the whole network, in sparse algebra."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from lqmesh.scenario.scenario import Scenario
from lqmesh.theory.graphs import degrees, sparse_laplacian
from lqmesh_agent.arrays import Floats, Ints
from lqmesh_agent.control import closed_loop
from lqmesh_agent.dynamics.interface import DIVERGENCE, Diverged, PlantFailure
from lqmesh_agent.dynamics.simulated import SimulatedDynamics
from lqmesh_agent.model import DIFFUSIVE, Model


class StepRows(NamedTuple):
    """One boundary of every life, alive or not."""

    states: Floats
    references: Floats
    extras: Floats


class Stepper:
    """Agents with a formula move in groups. Leaders, unicycles and users' laws move one by one,
    by the same code as in their own processes."""

    def __init__(self, scenario: Scenario) -> None:
        lives, self._period = scenario.timeline.lives, scenario.control.period
        stand_in = {m: replace(m, driver=None, driver_options="{}") for m in set(scenario.models)}
        self.models = [stand_in[model] for model in scenario.models]
        self.states = np.array([life.state for life in lives])
        size = self.states.shape[1]
        self.offsets = np.array([model.offset or (0.0,) * size for model in self.models])
        self.alive = np.zeros(len(lives), bool)
        self.failures: dict[int, PlantFailure] = {}
        self._metropolis = scenario.control.averaging == "metropolis"
        self._extra_size = max(model.extra_size(size) for model in stand_in.values())
        self._published_degrees = np.full(len(lives), np.nan)
        self._individuals = {
            i: SimulatedDynamics(model, lives[i].state, self._period)
            for i, model in enumerate(self.models)
            if model.waypoints or model.has_own_law or model.kind == "unicycle"
        }
        self.rewire(self.alive, np.zeros((0, 2), np.int64))

    def tune(self, life: int, weights: dict[str, object]) -> None:
        self.models[life] = self.models[life].tuned(weights)
        if life in self._individuals:
            self._individuals[life].tune(weights)

    def rewire(self, alive: np.ndarray, edges: Ints) -> None:
        size = len(alive)
        self.alive, self._degrees = alive, degrees(size, edges)
        self._edges, self._laplacian = edges, sparse_laplacian(size, edges)
        arcs = np.vstack([edges, edges[:, ::-1]])
        self.adjacency = scipy.sparse.csr_array((np.ones(len(arcs)), tuple(arcs.T)), (size, size))
        by_model: dict[int, list[int]] = defaultdict(list)
        for i in np.flatnonzero(alive).tolist():
            if i not in self._individuals:
                by_model[id(self.models[i])].append(i)
        by_flow: dict[Model, list[int]] = defaultdict(list)
        for members in by_model.values():
            by_flow[replace(self.models[members[0]], offset=())] += members
        self._groups = [(model, np.array(members)) for model, members in by_flow.items()]

    def neighbors(self, life: int) -> list[int]:
        start, stop = self.adjacency.indptr[life : life + 2]
        return sorted(self.adjacency.indices[start:stop].tolist())

    def boundary(self, k: int, *, last: bool) -> StepRows:
        """Return the rows of boundary k, and step on from it unless it is the last."""
        published = np.where(
            np.isnan(self._published_degrees), self._degrees, self._published_degrees
        )
        self._published_degrees = np.where(self.alive, self._degrees, np.nan)
        individuals = {i: dynamics for i, dynamics in self._individuals.items() if self.alive[i]}
        for i, dynamics in individuals.items():
            dynamics.sample(k, int(self._degrees[i]))
            self.states[i] = dynamics.x
        row = StepRows(
            self.states.copy(),
            np.full_like(self.states, np.nan),
            np.zeros((len(self.alive), self._extra_size)),
        )
        if self._metropolis:
            row.extras[:, 0] = published
        if not last:
            aligned = self.states - self.offsets
            self._step_groups(row, self._pull(aligned, published))
            samples = np.column_stack([aligned, published]) if self._metropolis else aligned
            for i, dynamics in individuals.items():
                self._step_individual(i, dynamics, samples[self.neighbors(i)], row)
        for i, dynamics in individuals.items():
            row.extras[i, : len(dynamics.extras or ())] = dynamics.extras
        return row

    def _pull(self, aligned: Floats, published: Floats) -> Floats:
        """Return Σ wᵢⱼ·(yⱼ − yᵢ), with all weights 1 unless they are Metropolis's."""
        if not self._metropolis:
            return np.asarray(-(self._laplacian @ aligned))
        arcs = self.adjacency.tocoo()
        most = np.maximum(np.maximum(published, self._degrees)[arcs.row], published[arcs.col])
        pull = np.zeros_like(aligned)
        np.add.at(pull, arcs.row, (aligned[arcs.col] - aligned[arcs.row]) / (1 + most[:, None]))
        return pull

    def _step_groups(self, row: StepRows, pull: Floats) -> None:
        for model, members in self._groups:
            states, held = row.states[members], pull[members]
            if model.law != DIFFUSIVE:
                held = states + (
                    held if self._metropolis else held / (1 + self._degrees[members, None])
                )
            with np.errstate(all="ignore"):
                moved = closed_loop.closed_loop_of(model).move(
                    states, held, np.array([self._period])
                )[:, 0]
            row.references[members], self.states[members] = held, moved
            if not (model.is_papers or (np.abs(moved) < DIVERGENCE).all()):
                self.failures[int(members[np.argmin((np.abs(moved) < DIVERGENCE).all(axis=1))])] = (
                    Diverged()
                )

    def _step_individual(
        self, life: int, dynamics: SimulatedDynamics, samples: Floats, row: StepRows
    ) -> None:
        try:
            row.references[life] = dynamics.step(samples.tolist())
            self.states[life] = dynamics.x
        except PlantFailure as failure:
            self.failures[life] = failure


class CentralizedStepper(Stepper):
    """The law u = −γ·L·x, whose continuous feedback needs every neighbor's state at every instant."""

    def __init__(self, scenario: Scenario, gain: float) -> None:
        super().__init__(scenario)
        matrix = sparse_laplacian(len(self.states), scenario.network.edges).toarray()
        values, vectors = np.linalg.eigh(matrix)
        self._step = vectors * np.exp(-gain * self._period * values) @ vectors.T

    def _step_groups(self, row: StepRows, pull: Floats) -> None:
        row.references[:] = row.states + pull / (1 + self._degrees[:, None])
        self.states = self._step @ row.states
