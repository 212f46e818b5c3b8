"""A connected network of integrators, predicted exactly.

With y the states less their offsets, each step does y ← y − S·L·y. Here L is the Laplacian,
weighted under Metropolis averaging, and S is diagonal: (1 − e^(gT))/(d + 1) for the paper's agent,
and zero for a leader. So the step is similar to a symmetric matrix, and has real modes.
"""

import math
from functools import cached_property

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from lqmesh.network.agreement import disagreement
from lqmesh.network.costs import quadrature
from lqmesh.network.graph import Sparse
from lqmesh.theory import sparse
from lqmesh.theory.component import DENSE_AGENTS, Component
from lqmesh_agent.arrays import Floats
from lqmesh_agent.control.closed_loop import closed_loop_of
from lqmesh_agent.model import DIFFUSIVE


class IntegratorNetwork:
    def __init__(self, component: Component) -> None:
        self._component = component
        self.dense = len(component.states) <= DENSE_AGENTS
        self._laplacian, self._scale = component.coupling
        self._free = ~component.leaders
        self._led = bool(component.leaders.any())
        loops = {model: closed_loop_of(model) for model in set(component.models)}
        self._loops = [loops[model] for model in component.models]
        self._steps = self._progress(np.array([component.period]))[0][0] * self._scale
        self._start = component.targets - component.offsets

    def _progress(self, after_s: Floats) -> tuple[Floats, Floats]:
        """Return how much of its pull each agent has covered at each time, and how fast it goes."""
        place = {loop: i for i, loop in enumerate(set(self._loops))}
        each = np.stack([loop.progress(after_s) for loop in place], axis=-1)
        covered, speed = each[..., [place[loop] for loop in self._loops]] * self._free
        return covered, speed

    @property
    def shares(self) -> Floats | None:
        """Return each agent's share in the agreed value, unless several leaders share it."""
        weights = 1.0 - self._free if self._led else self._steps.min() / self._steps
        return None if (~self._free).sum() > 1 else weights / weights.sum()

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
        convex = all(model.law != DIFFUSIVE for model in set(self._component.models))
        return convex or (self.extreme_rates or (0, 0))[1] < 2 - 1e-12

    def steps_to(self, tolerance: float) -> int | None:
        """Return the first step whose disagreement is within the tolerance."""
        if not self.stable or disagreement(self.limit) >= tolerance:
            return None
        if not self.dense:
            return sparse.steps_to(self._laplacian, self._steps, self._start, tolerance)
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

        # The spread never grows under convex steps, so bisection finds the first such step.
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
            self._component.period,
            max(1 / self._component.period, *(loop.pace for loop in set(self._loops))),
        )
        covered, speed = self._progress(after_s)
        state_weight, input_weight = self._component.cost_weights(name)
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


def contraction(rates: tuple[float, float]) -> float:
    return max(math.fabs(1 - rate) for rate in rates)
