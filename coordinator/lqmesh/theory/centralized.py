"""The centralized baseline: the best law of the form u = −γ·L·x, which needs the whole network."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lqmesh.network.costs import COSTS
from lqmesh.theory.component import DENSE_AGENTS, Component
from lqmesh.theory.graphs import laplacian
from lqmesh_agent.arrays import ROUND_OFF, Floats, as_definite, as_matrix, as_semidefinite
from lqmesh_agent.errors import InputError

Case = Literal["regular", "agreed", "no optimum"]


@dataclass(frozen=True)
class Optimum:
    """J(γ) = state_term / γ + γ·input_term."""

    state_term: float
    input_term: float

    @property
    def case(self) -> Case:
        """ "agreed": every gain costs nothing. "no optimum": J falls as γ → 0."""
        if self.input_term == 0:
            return "agreed"
        return "regular" if self.state_term > 0 else "no optimum"

    @property
    def gain(self) -> float | None:
        """γ*, in the regular case."""
        return math.sqrt(self.state_term / self.input_term) if self.case == "regular" else None

    @property
    def cost(self) -> float:
        """J(γ*), or the infimum where there is no optimum."""
        return 2 * math.sqrt(self.state_term) * math.sqrt(self.input_term)

    def cost_at(self, gain: float) -> float:
        return self.state_term / gain + gain * self.input_term


@dataclass(frozen=True)
class Centralized(Optimum):
    X0: Floats
    Y0: Floats


class LaplacianModes:
    """The eigenvectors of L, less its kernel: the Lyapunov equations are solved off consensus."""

    def __init__(self, matrix: Floats) -> None:
        values, vectors = np.linalg.eigh(matrix)
        # The smallest eigenvalue of a connected graph is above 4/N² times its least weight.
        least = -matrix[matrix < 0].max(initial=-np.inf)
        moving = values > max(least / len(matrix) ** 2, 1e-13 * values[-1])
        self.values: Floats = values[moving]
        self.vectors: Floats = vectors[:, moving]

    @property
    def pseudoinverse(self) -> Floats:
        return self.vectors / self.values @ self.vectors.T

    def gramian(self, weight: Any) -> Floats:
        """Return ∫ e^(−τL)·weight·e^(−τL) dτ in modal coordinates."""
        modal: Floats = self.vectors.T @ (weight @ self.vectors)
        return modal / (self.values[:, None] + self.values)

    def optimum(self, states: Floats, state_gramian: Floats, input_gramian: Floats) -> Optimum:
        """Return J(γ) from these states. A state term that is only round-off counts as zero."""
        size, coordinates = len(states), self.vectors.T @ (states - states[0])
        if np.abs(coordinates).max(initial=0) <= 1e-15 * size * np.abs(states).max():
            coordinates[:] = 0
        state_term, input_term = (
            float(np.sum(coordinates * (gramian @ coordinates)))
            for gramian in (state_gramian, input_gramian)
        )
        noise = 1e-15 * size * np.abs(state_gramian).max(initial=0) * np.sum(coordinates**2)
        return Optimum(state_term if state_term > noise else 0.0, max(0.0, input_term))


def cost_weight(graph: Any, Q: ArrayLike) -> Floats | None:
    """Return a W ≥ 0 with Q = LWL, or None if there is none and so some cost is infinite."""
    matrix = laplacian(graph)
    weight, inverse = as_semidefinite("Q", Q, len(matrix)), LaplacianModes(matrix).pseudoinverse
    if np.abs(weight - weight @ inverse @ matrix).max() > 10 * ROUND_OFF * np.abs(weight).max():
        return None
    w = inverse @ weight @ inverse
    return (w + w.T) / 2


def named_cost(graph: Any, name: str, q: float = 1.0, r: float = 1.0) -> tuple[Floats, Floats]:
    """Return W and R: W = q(D + I)⁻² for "neighborhood" and 2qL† for "edge"; R = rI."""
    matrix = laplacian(graph)
    if name not in COSTS:
        raise InputError(f"there is no cost {name!r}; the costs are {' and '.join(COSTS)}")
    w = (
        np.diag((1 + np.diag(matrix)) ** -2)
        if name == COSTS[0]
        else 2 * LaplacianModes(matrix).pseudoinverse
    )
    return q * w, r * np.eye(len(matrix))


def centralized_optimum(graph: Any, W: ArrayLike, R: ArrayLike, x0: ArrayLike) -> Centralized:
    """Minimize ∫ xᵀLWLx + uᵀRu dt over u = −γLx.

    J(γ) = x₀ᵀX₀x₀/γ + γ·x₀ᵀY₀x₀, where LX₀ + X₀L = LWL and LY₀ + Y₀L = LRL.
    """
    matrix = laplacian(graph)
    size, modes = len(matrix), LaplacianModes(matrix)
    states = as_matrix("x0", np.reshape(x0, (-1, 1)) if np.ndim(x0) < 2 else x0, rows=size)
    weights = as_semidefinite("W", W, size), as_definite("R", R, size)
    gramians = [modes.gramian(matrix @ weight @ matrix) for weight in weights]
    found = modes.optimum(states, *gramians)
    x, y = (modes.vectors @ gramian @ modes.vectors.T for gramian in gramians)
    return Centralized(found.state_term, found.input_term, x, y)


def optima(component: Component) -> dict[str, Optimum]:
    """Return the optimum of each named cost that is within reach."""
    aligned, matrix = component.states - component.offsets, component.arcs.laplacian()
    if len(aligned) > DENSE_AGENTS:
        q, r = component.models[0].q, component.models[0].r
        if any((model.q, model.r) != (q, r) for model in set(component.models)):
            return {}
        # With equal weights the edge cost has X₀ = q·(I − 11ᵀ/N) and Y₀ = r·L/2.
        aligned = aligned - aligned[0]
        spread = float(np.sum((aligned - aligned.mean(axis=0)) ** 2))
        return {"edge": Optimum(q * spread, r * float(np.sum(aligned * (matrix @ aligned))) / 2)}
    modes, weights = LaplacianModes(matrix.toarray()), {n: component.cost_weights(n) for n in COSTS}
    effort = modes.gramian(matrix * weights["edge"][1] @ matrix)
    return {n: modes.optimum(aligned, modes.gramian(q), effort) for n, (q, _) in weights.items()}
