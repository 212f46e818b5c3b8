"""Generated graphs, whose agents are "1" to "N"."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lqmesh.network.graph import Network
from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import only_keys
from lqmesh.scenario.edges import simplify
from lqmesh_agent.arrays import Ints
from lqmesh_agent.errors import InputError

MAX_AGENTS = 2_000_000
MAX_EDGES = 20_000_000

_KEYS = {
    "grid": ["rows"],
    "tree": ["seed"],
    "random": ["seed", "probability"],
    "regular": ["seed", "degree"],
    "small-world": ["seed", "degree", "probability"],
    "scale-free": ["seed", "degree"],
}


def numbered(size: int) -> list[str]:
    if size > MAX_AGENTS:
        raise InputError(f"graph.size must be at most {MAX_AGENTS:,}, not {size:,}")
    return [str(number) for number in range(1, size + 1)]


def generate(graph: schema.Graph) -> Network:
    kind = str(graph.kind)
    only_keys(
        graph,
        "graph",
        f'kind = "{kind}"',
        [
            "kind",
            "size",
            "largest_part",
            "directed",
            "weights",
            *_KEYS.get(kind, []),
            *["seed"] * (graph.weights is not None),
        ],
    )
    if graph.size is None:
        raise InputError("graph.size is missing; add the number of agents")
    ids = numbered(graph.size)
    if graph.directed and kind in ("regular", "small-world", "scale-free"):
        raise InputError(f"a {kind} graph has no directions; remove graph.directed, or list edges")
    # A ring of one or two has a loop or a double edge, which its author did not write.
    network = simplify(ids, _edges(graph, graph.size), lambda _: None, directed=graph.directed)
    if graph.weights is None:
        return network
    try:
        low, high = map(schema.as_link_weight, schema.as_delay(graph.weights))
    except ValueError:
        raise InputError(
            "graph.weights of a generated graph is a positive number, or [low, high]"
        ) from None
    drawn = np.random.default_rng(graph.seed).uniform(
        low, high, (len(network.edges), 1 + graph.directed)
    )
    present = np.ones((1, len(drawn), 2)) if network.weights is None else network.weights
    return replace(network, weights=present * drawn)


def _edges(graph: schema.Graph, size: int) -> Ints:
    agents = np.arange(size)
    match graph.kind:
        case "ring":
            return np.column_stack([agents, np.roll(agents, -1)])
        case "path":
            return np.column_stack([agents[:-1], agents[1:]])
        case "star":
            return np.column_stack([np.zeros_like(agents[1:]), agents[1:]])
        case "complete":
            check_edges(size * (size - 1) / 2)
            pairs = np.column_stack(np.triu_indices(size, 1))
            return np.vstack([pairs, pairs[:, ::-1]]) if graph.directed else pairs
        case "grid":
            rows = graph.rows or max(n for n in range(1, math.isqrt(size) + 1) if size % n == 0)
            if size % rows:
                raise InputError(
                    f"graph.rows must divide graph.size, but {rows} does not divide {size}"
                )
            cells = agents.reshape(rows, -1)
            sides = (cells[:, :-1], cells[:, 1:]), (cells[:-1], cells[1:])
            return np.vstack([np.column_stack([a.ravel(), b.ravel()]) for a, b in sides])
    return np.array(list(_random_graph(graph, size).edges), dtype=np.int64)


def _random_graph(graph: schema.Graph, size: int) -> Any:
    import networkx as nx

    seed, chance = graph.seed, graph.probability
    if graph.kind == "tree":
        return nx.bfs_tree(nx.random_labeled_tree(size, seed=seed), 0)
    if graph.kind == "random":
        # Twice the threshold of connectivity.
        chance = min(1.0, 2 * math.log(size + 1) / size) if chance is None else chance
        check_edges(chance * size * size / 2)
        return nx.fast_gnp_random_graph(size, chance, seed, graph.directed)
    degree = graph.degree or (2 if graph.kind == "scale-free" else 4)
    if degree >= size:
        raise InputError(f"graph.degree ({degree}) must be less than graph.size ({size})")
    check_edges(degree * size)
    if graph.kind == "scale-free":
        return nx.barabasi_albert_graph(size, degree, seed)
    if graph.kind == "regular":
        if degree * size % 2:
            raise InputError("a regular graph needs an even graph.size or an even graph.degree")
        return nx.random_regular_graph(degree, size, seed)
    if degree % 2:
        raise InputError(f"a small-world graph needs an even graph.degree, not {degree}")
    return nx.watts_strogatz_graph(size, degree, 0.1 if chance is None else chance, seed)


def check_edges(expected: float) -> None:
    if expected > MAX_EDGES:
        raise InputError(
            f"this graph would have over {MAX_EDGES:,} edges; lower graph.size or its density"
        )
