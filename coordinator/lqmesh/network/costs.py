"""The paper's two costs."""

import math
from typing import NamedTuple

import numpy as np

from lqmesh.network.averaging import uniform_weights
from lqmesh.network.graph import Arcs, Sparse
from lqmesh_agent.arrays import Floats, Ints

COSTS = ("neighborhood", "edge")


def quadrature(period: float, pace: float) -> tuple[Floats, Floats]:
    """Return times and weights that integrate products of decays up to `pace` over one period.

    These are Gauss–Legendre panels, which double in length as the fast modes decay.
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


class CostMap(NamedTuple):
    """A cost's state term is Σ q·|z|² over the rows z of a linear map, each with its owner's q.

    A row is the sum of coefficient·(x_listener − x_source) over a run of consecutive arcs.
    """

    arcs: Arcs
    coefficients: Floats
    starts: Ints

    @property
    def owners(self) -> Ints:
        return self.arcs.listeners[self.starts]

    def apply(self, states: Floats) -> Floats:
        """Return the rows for states [..., agent, coordinate]."""
        apart = states.take(self.arcs.listeners, -2) - states.take(self.arcs.sources, -2)
        return np.add.reduceat(self.coefficients[:, None] * apart, self.starts, axis=-2)

    def weight(self, q: Floats) -> Sparse:
        """Return the matrix Q of the state term xᵀQx, given each agent's q."""
        from scipy.sparse import csr_array, diags_array

        arcs, shape = self.arcs, (len(self.starts), self.arcs.size)
        rows = np.searchsorted(self.starts, np.arange(len(arcs)), side="right") - 1
        matrix: Sparse = csr_array((self.coefficients, (rows, arcs.listeners)), shape)
        matrix -= csr_array((self.coefficients, (rows, arcs.sources)), shape)
        return matrix.T @ diags_array(q[self.owners]) @ matrix


def cost_map(name: str, arcs: Arcs) -> CostMap:
    """ "neighborhood" has a row x − a for each agent, and "edge" a difference for each arc."""
    if name == "edge":
        return CostMap(arcs, np.sqrt(arcs.weights), np.arange(len(arcs)))
    weights = uniform_weights(arcs)
    return CostMap(arcs, (weights.of_arc * weights.of_agent[arcs.listeners])[:, 0], arcs.starts)
