"""The discounted linear-quadratic tracking problem."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from lqmesh_agent.arrays import Floats, as_definite, as_matrix, as_semidefinite, as_square
from lqmesh_agent.errors import InputError

MAX_REFINEMENTS = 60


class Tracker(NamedTuple):
    """The law u = K1·x + K2·reference, and the blocks of the Riccati solution behind it."""

    K1: Floats
    K2: Floats
    P1: Floats
    P12: Floats


def tracker(A: ArrayLike, B: ArrayLike, Q: ArrayLike, R: ArrayLike, alpha: float) -> Tracker:
    """Minimize ∫ e^(−2αt) ((x − a)ᵀQ(x − a) + uᵀRu) dt for ẋ = Ax + Bu and a constant a.

    With Aα = A − αI, P1 is the stabilizing solution of AαᵀP1 + P1·Aα − P1·BR⁻¹Bᵀ·P1 + Q = 0.
    Then K1 = −R⁻¹BᵀP1, ((Aα + B·K1)ᵀ − αI)·P12 = Q and K2 = −R⁻¹BᵀP12. The signs lie in the
    gains: u = K1·x + K2·a.
    """
    a = as_square("A", A)
    size = len(a)
    b = as_matrix("B", B, rows=size)
    q, r = as_semidefinite("Q", Q, size), as_definite("R", R, b.shape[1])
    if not 0 < alpha < math.inf:
        raise InputError(f"alpha must be positive and finite, not {alpha}")
    shifted, steering = a - alpha * np.eye(size), -np.linalg.solve(r, b.T).astype(float)
    p1 = _stabilizing_solution(shifted, b, q, r, steering)
    k1 = steering @ p1
    p12: Floats = np.linalg.solve((shifted + b @ k1).T - alpha * np.eye(size), q).astype(float)
    return Tracker(k1, steering @ p12, p1, p12)


def _stabilizing_solution(a: Floats, b: Floats, q: Floats, r: Floats, steering: Floats) -> Floats:
    """Polish SciPy's solution by Newton's method.

    SciPy's error is absolute, which ruins a solution that heavy discounting makes tiny. Each of
    Newton's steps is a Lyapunov equation, whose error is relative.
    """

    def stabilizes(p: Floats) -> bool:
        return bool(np.isfinite(p).all() and np.linalg.eigvals(a + b @ steering @ p).real.max() < 0)

    with warnings.catch_warnings(action="ignore"):
        try:
            p = np.asarray(scipy.linalg.solve_continuous_are(a, b, q, r), float)
        except (np.linalg.LinAlgError, ValueError):
            p = np.zeros_like(a)
        p = p if stabilizes(p) else np.zeros_like(a)
        for _ in range(MAX_REFINEMENTS if stabilizes(p) else 0):
            gain = steering @ p
            better = scipy.linalg.solve_continuous_lyapunov(
                (a + b @ gain).T, -(q + gain.T @ r @ gain)
            )
            change, p = np.abs(better - p).max(), np.asarray(better + better.T, float) / 2
            if not change > 1e-13 * np.abs(p).max():
                break
    if not stabilizes(p):
        raise InputError(
            "the Riccati equation has no stabilizing solution: A − αI has an unstable mode that B "
            "cannot move, or an undamped one that Q does not weigh; change B or Q, or raise alpha"
        )
    return p
