"""The matrices of a graph."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lqmesh.network.averaging import uniform_weights
from lqmesh.network.graph import Arcs
from lqmesh_agent.arrays import Floats, as_square, as_symmetric
from lqmesh_agent.control.closed_loop import tracking_progress
from lqmesh_agent.errors import InputError


def laplacian(graph: Any) -> Floats:
    """Return L = D − A for a networkx graph, an adjacency matrix, or a Laplacian itself."""
    if hasattr(graph, "adjacency"):
        import networkx as nx

        graph = nx.to_numpy_array(nx.DiGraph({n: list(graph[n]) for n in graph}))
    graph = graph.toarray() if hasattr(graph, "toarray") else graph
    matrix = as_symmetric("the graph's matrix", graph, len(as_square("the graph's matrix", graph)))
    links = (matrix != 0) & ~np.eye(len(matrix), dtype=bool)
    result: Floats = np.diag(links.sum(axis=1)) - links.astype(float)
    return result


def averaging_matrix(graph: Any) -> Floats:
    """Return G = (D + I)⁻¹(A + I), whose row i makes agent i's local average."""
    matrix = laplacian(graph)
    shares = uniform_weights(Arcs.of(len(matrix), np.argwhere(matrix < 0))).of_agent
    return np.eye(len(matrix)) - shares * matrix


def transition_matrix(graph: Any, gain: ArrayLike, period: float) -> Floats:
    """Return Γ = e^(gT)·I + (1 − e^(gT))·G. The gain g < 0 may differ from agent to agent."""
    averaging = averaging_matrix(graph)
    gains = np.ravel(np.asarray(gain, float))
    if len(gains) not in (1, len(averaging)):
        raise InputError(f"gain must be one number or {len(averaging)}, but it has {len(gains)}")
    identity = np.eye(len(averaging))
    result: Floats = identity + tracking_progress(gains, period)[:, None] * (averaging - identity)
    return result
