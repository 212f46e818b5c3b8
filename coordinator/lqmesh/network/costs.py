"""The paper's two costs."""

import math

import numpy as np

from lqmesh_agent.arrays import Floats


def quadrature(period: float, pace: float) -> tuple[Floats, Floats]:
    """Return times and weights that integrate products of decays up to `pace` over one period.

    These are Gauss–Legendre panels, which double in length as the fast decays die away.
    """
    reach = pace * period
    panels = 1 + math.ceil(math.log2(max(reach, 1)))
    edges = np.array([0, *(period / 2.0**i for i in reversed(range(panels)))])
    order = 2 if reach < 1e-3 else 4 if reach < 0.2 else 10
    # Golub and Welsch's construction spares each run the import of numpy.polynomial.
    steps = np.arange(1, order)
    nodes, vectors = np.linalg.eigh(np.diag(steps / np.sqrt(4 * steps**2 - 1), -1))
    weights = 2 * vectors[0] ** 2
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
