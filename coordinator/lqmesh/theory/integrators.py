"""A connected network of integrators, predicted exactly.

With y the states less their offsets, each period does y ← y − S·L·y. Here L is the Laplacian,
weighted under Metropolis averaging, and S is diagonal: (1 − e^(gT))/(d + 1) for the paper's agent,
and zero for a leader. So the step is similar to a symmetric matrix, and has real modes.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from lqmesh.network.agreement import disagreement
from lqmesh.network.costs import quadrature
from lqmesh.theory import sparse
from lqmesh.theory.centralized import COSTS, LaplacianModes, Optimum
from lqmesh.theory.graphs import Sparse, degrees, sparse_laplacian
from lqmesh_agent.arrays import Floats, Ints
from lqmesh_agent.control.gain import tracking_gain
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
    def degrees(self) -> Floats:
        return degrees(len(self.states), self.edges)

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
        """Return L and w such that agent i holds its state less wᵢ·(L·y)ᵢ."""
        size, degree = len(self.states), self.degrees
        if self.models[0].averaging == "metropolis":
            weights = 1 / (1 + degree[self.edges].max(axis=1, initial=0))
            return sparse_laplacian(size, self.edges, weights), np.ones(size)
        diffusive = np.array([model.law == DIFFUSIVE for model in self.models])
        return sparse_laplacian(size, self.edges), np.where(diffusive, 1, 1 / (1 + degree))

    def averaging_spectrum(self) -> Floats:
        """Return the eigenvalues of G, largest first."""
        matrix, scale = self.coupling
        root = np.sqrt(
            scale if self.models[0].averaging == "metropolis" else 1 / (1 + self.degrees)
        )
        result: Floats = 1 - np.linalg.eigvalsh(matrix.toarray() * np.outer(root, root))
        return result


class IntegratorNetwork:
    def __init__(self, component: Component) -> None:
        self._component = component
        self.dense = len(component.states) <= DENSE_AGENTS
        self._laplacian, self._scale = component.coupling
        self._free = ~component.leaders
        self._led = bool(component.leaders.any())
        gain_of = {
            model: tracking_gain(model.q, model.r, model.alpha) for model in set(component.models)
        }
        self._gains = np.array([gain_of[model] for model in component.models])
        self._couplings = np.array([m.coupling * (m.law == DIFFUSIVE) for m in component.models])
        self._steps = self._progress(np.array([component.period]))[0][0] * self._scale
        self._start = component.targets - component.offsets

    def _progress(self, after_s: Floats) -> tuple[Floats, Floats]:
        """Return how much of its pull each agent has covered at each time, and how fast it goes."""
        times, diffusive = after_s[:, None], self._couplings > 0
        covered = np.where(diffusive, self._couplings * times, -np.expm1(self._gains * times))
        speed = np.where(diffusive, self._couplings, -self._gains * np.exp(self._gains * times))
        return covered * self._free, speed * self._free

    @cached_property
    def limit(self) -> Floats:
        """Return where each agent ends, less its offset, if the network is stable."""
        start, free = self._start, self._free
        if not self._led:
            mean = start[0] + np.average(
                start - start[0], axis=0, weights=self._steps.min() / self._steps
            )
            return np.broadcast_to(mean, start.shape)
        limit = np.where(free[:, None], start[~free][0], start)
        if free.any() and np.ptp(limit, axis=0).any():
            rows = self._laplacian[free]
            solved = scipy.sparse.linalg.spsolve(
                rows[:, free].tocsc(), -rows[:, ~free] @ start[~free]
            )
            limit[free] = solved.reshape(-1, start.shape[1])
        return limit

    @cached_property
    def _symmetric(self) -> Sparse:
        root = scipy.sparse.diags_array(np.sqrt(self._steps[self._free]))
        return (root @ self._laplacian[self._free][:, self._free] @ root).tocsr()

    @cached_property
    def _modes(self) -> tuple[Floats, Floats, Floats]:
        """Return λ, Φ and c with y(k) = limit + Φ·((1 − λ)ᵏ ∘ c)."""
        rates, vectors = np.linalg.eigh(self._symmetric.toarray())
        rates, vectors = rates[not self._led :], vectors[:, not self._led :]
        root = np.sqrt(self._steps[self._free])[:, None]
        shapes = np.zeros((len(self._free), len(rates)))
        shapes[self._free] = root * vectors
        return rates, shapes, vectors.T @ ((self._start - self.limit)[self._free] / root)

    def spectrum(self) -> Floats:
        """Return the eigenvalues of Γ, largest first."""
        return np.concatenate([np.ones(len(self._free) - len(self._modes[0])), 1 - self._modes[0]])

    @cached_property
    def extreme_rates(self) -> tuple[float, float] | None:
        """Return the least and greatest λ off consensus, unless sparse methods fail."""
        if not self.dense:
            kernel = None if self._led else 1 / np.sqrt(self._steps)
            return sparse.extreme_eigenvalues(self._symmetric, kernel)
        rates = self._modes[0]
        return (float(rates[0]), float(rates[-1])) if len(rates) else (1.0, 1.0)

    @property
    def stable(self) -> bool:
        # The paper's agents take convex combinations, so only a diffusive one can overshoot.
        return not self._couplings.any() or (self.extreme_rates or (0, 0))[1] < 2 - 1e-12

    def periods_to(self, tolerance: float) -> int | None:
        """Return the first period whose disagreement is within the tolerance."""
        if not self.stable or disagreement(self.limit) >= tolerance:
            return None
        if not self.dense:
            return sparse.periods_to(self._laplacian, self._steps, self._start, tolerance)
        rates, shapes, amplitudes = self._modes
        with np.errstate(all="ignore"):
            logs = np.where(rates < 1, np.log1p(-rates), np.log(rates - 1))  # exact for tiny rates

        def agrees(k: int) -> bool:
            decay = (
                np.exp(k * logs) * np.where(rates > 1, 1 - 2 * (k % 2), 1)
                if k
                else np.ones_like(logs)
            )
            return bool(
                disagreement(self.limit + shapes @ (decay[:, None] * amplitudes)) <= tolerance
            )

        # The spread never grows under convex steps, so bisection finds the first such period.
        low, high = -1, 1
        while not agrees(high):
            low, high = high, 2 * high
            if high > 2**62:
                return None
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if agrees(middle) else (middle, high)
        return high

    def protocol_cost(self, name: str) -> float | None:
        """Return the cost over all time, between boundaries too, or None if it is infinite."""
        if not self.stable or disagreement(self.limit) > 0:
            return None
        rates, shapes, amplitudes = self._modes
        after_s, weights = quadrature(
            self._component.period, max(1 / self._component.period, -self._gains.min())
        )
        covered, speed = self._progress(after_s)
        state_weight, input_weight = cost_matrices(self._component, name)
        # Within a period y(τ) = y − covered(τ) ∘ pull, and u(τ) = −speed(τ) ∘ pull.
        pulls = self._scale[:, None] * (self._laplacian @ shapes)
        entries = state_weight.tocoo()
        overlap = np.einsum("t,ti,ti->i", weights, covered[:, entries.row], covered[:, entries.col])
        second: Sparse = scipy.sparse.csr_array(
            (entries.data * overlap, (entries.row, entries.col)), entries.shape
        )
        second += scipy.sparse.diags_array(input_weight * (weights @ speed**2))
        first = self._component.period * shapes - 2 * (weights @ covered)[:, None] * pulls
        per_period = (state_weight @ shapes).T @ first + pulls.T @ (second @ pulls)
        all_periods = per_period / (rates[:, None] + rates - np.outer(rates, rates))
        return float(np.sum(amplitudes * (all_periods @ amplitudes)))


def cost_matrices(component: Component, name: str) -> tuple[Sparse, Floats]:
    """Return Q and the diagonal of R, from each agent's own q and r."""
    size = len(component.states)
    q, r = np.array([(model.q, model.r) for model in component.models]).T
    if name == "edge":
        return sparse_laplacian(size, component.edges, q[component.edges].sum(axis=1)), r
    plain = sparse_laplacian(size, component.edges)
    return plain @ scipy.sparse.diags_array(q / (1 + component.degrees) ** 2) @ plain, r


def optima(component: Component) -> dict[str, Optimum]:
    """Return the centralized optimum of each named cost that is within reach."""
    size, aligned = len(component.states), component.states - component.offsets
    aligned, plain = aligned - aligned[0], sparse_laplacian(size, component.edges)
    if size > DENSE_AGENTS:
        q, r = component.models[0].q, component.models[0].r
        if any((model.q, model.r) != (q, r) for model in set(component.models)):
            return {}
        spread, roughness = (
            np.sum((aligned - aligned.mean(axis=0)) ** 2),
            np.sum(aligned * (plain @ aligned)),
        )
        return {"edge": Optimum(q * float(spread), r * float(roughness) / 2)}
    modes = LaplacianModes(plain.toarray())
    coordinates = modes.vectors.T @ aligned

    def term(weight: Sparse) -> float:
        return max(0.0, float(np.sum(coordinates * (modes.gramian(weight) @ coordinates))))

    effort = term(plain @ scipy.sparse.diags_array(cost_matrices(component, "edge")[1]) @ plain)
    return {name: Optimum(term(cost_matrices(component, name)[0]), effort) for name in COSTS}


def contraction(rates: tuple[float, float]) -> float:
    return max(math.fabs(1 - rate) for rate in rates)
