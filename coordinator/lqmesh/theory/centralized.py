"""The centralized baseline: the best law of the form u = −γ·L·x, which needs the whole network."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from lqmesh.theory.graphs import laplacian
from lqmesh_agent.arrays import ROUND_OFF, Floats, as_definite, as_matrix, as_semidefinite
from lqmesh_agent.errors import InputError

COSTS = ("neighborhood", "edge")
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
        # The smallest eigenvalue of a connected graph is above 4/N², far from round-off.
        moving = values > 1 / len(matrix) ** 2
        self.values: Floats = values[moving]
        self.vectors: Floats = vectors[:, moving]

    @property
    def pseudoinverse(self) -> Floats:
        return self.vectors / self.values @ self.vectors.T

    def gramian(self, weight: Any) -> Floats:
        """Return ∫ e^(−τL)·weight·e^(−τL) dτ in modal coordinates."""
        modal: Floats = self.vectors.T @ (weight @ self.vectors)
        return modal / (self.values[:, None] + self.values)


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
    coordinates = modes.vectors.T @ (states - states[0])
    if np.abs(coordinates).max(initial=0) <= 1e-15 * size * np.abs(states).max():
        coordinates[:] = 0
    terms: list[float] = []
    gramians = []
    for weight in as_semidefinite("W", W, size), as_definite("R", R, size):
        gramian = modes.gramian(matrix @ weight @ matrix)
        term = float(np.sum(coordinates * (gramian @ coordinates)))
        noise = 1e-15 * size * np.abs(gramian).max(initial=0) * np.sum(coordinates**2)
        terms.append(term if term > noise or terms else 0.0)
        gramians.append(modes.vectors @ gramian @ modes.vectors.T)
    return Centralized(terms[0], terms[1], *gramians)
