"""What can still be said of a network too large for dense algebra."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from lqmesh.network.agreement import disagreement
from lqmesh.network.graph import Sparse
from lqmesh_agent.arrays import Floats

MAX_WORK = 1e9
"""Matrix entries touched in stepping a network, which takes a few seconds."""
LANCZOS_RESTARTS = 40


def extreme_eigenvalues(matrix: Sparse, kernel: Floats | None) -> tuple[float, float] | None:
    """Return the least eigenvalue beside `kernel`, and the greatest to three digits.

    Lanczos finds the least on a well-connected graph. Where it stalls the graph is mesh-like,
    and there a sparse factorization stays small.
    """
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    common: dict[str, Any] = {"v0": start, "return_eigenvectors": False}
    try:
        greatest = float(eigsh(matrix, 1, which="LA", tol=1e-3, **common)[0])
    except ArpackNoConvergence:
        return None
    unit = np.zeros_like(start) if kernel is None else kernel / np.linalg.norm(kernel)

    def flipped(vector: Floats) -> Floats:
        result: Floats = 2 * greatest * (vector - unit * (unit @ vector)) - matrix @ vector
        return result

    operator = LinearOperator(matrix.shape, flipped, dtype=float)
    try:
        top = eigsh(operator, 1, which="LA", ncv=32, tol=1e-9, maxiter=LANCZOS_RESTARTS, **common)
        return 2 * greatest - float(top[0]), greatest
    except ArpackNoConvergence:
        pass
    try:
        near = eigsh(matrix.tocsc(), 1 + (kernel is not None), sigma=-1e-13 * greatest, **common)
    except (ArpackNoConvergence, MemoryError, RuntimeError):
        return None
    return float(max(near)), greatest


def steps_to(laplacian: Sparse, steps: Floats, states: Floats, tolerance: float) -> int | None:
    """Step the network until it agrees, or until that has become too much work."""
    step = (scipy.sparse.diags_array(steps) @ laplacian).tocsr()
    for k in range(int(MAX_WORK / (step.nnz + 4 * len(states)) / states.shape[1])):
        if disagreement(states) <= tolerance:
            return k
        states = states - step @ states
    return None
