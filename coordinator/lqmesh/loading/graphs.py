"""The `[graph]` table in each of its forms."""

from pathlib import Path
from typing import Any

import numpy as np

from lqmesh.loading.formats.readings import Known
from lqmesh.loading.states import as_rows, table_ids
from lqmesh.network.graph import Network
from lqmesh.scenario import generators, schema
from lqmesh.scenario.diagnostics import Notes, exactly_one, only_keys, unknown_agent
from lqmesh.scenario.edges import from_pairs, natural_order, simplify, switching
from lqmesh.util.wording import plural
from lqmesh_agent.errors import InputError

FORMS = ("kind", "edges", "file", "positions", "phases")
_SOURCE = list(schema.Source.model_fields)


def resolve_graph(
    graph: schema.Graph, states: schema.States, folder: Path, notes: Notes
) -> Network:
    form = exactly_one(graph, "graph", FORMS)
    if graph.directed and graph.symmetrize:
        raise InputError("graph.directed and graph.symmetrize exclude each other; remove one")
    if form == "kind":
        return generators.generate(graph)
    if form in ("edges", "phases"):
        return _inline(graph, form, states, notes)
    if form == "positions" or graph.radius or graph.nearest:
        return _by_distance(graph, states, folder, notes)
    from lqmesh.loading.formats.readers import read_graph

    only_keys(
        graph,
        "graph",
        "file",
        [
            *_SOURCE,
            "symmetrize",
            "format",
            "node_id",
            "largest_part",
            "directed",
            "weights",
            "arrows",
        ],
    )
    path = folder / str(graph.file)
    values = states.values
    # With `largest_part`, the states may be those of the whole graph or of that part.
    known = Known(
        frozenset(map(str, values)) if isinstance(values, dict) else None,
        len(values) if isinstance(values, list | dict) else None,
    )
    network, kind = read_graph(
        path, graph, Known() if graph.largest_part else known, notes.about(path)
    )
    first = ", ".join(f"{network.ids[i]}–{network.ids[j]}" for i, j in network.edges[:3].tolist())
    notes.readings.append(
        f"{path} as {kind}: {plural(len(network.ids), 'agent')}, {plural(network.edge_count, 'edge')}"
        + f" ({first}{', …' * (len(network.edges) > 3)})" * bool(first)
    )
    return network


def _inline(graph: schema.Graph, form: str, states: schema.States, notes: Notes) -> Network:
    allowed = [form, "size" if graph.size else "nodes", "symmetrize", "largest_part", "directed"]
    only_keys(graph, "graph", form, allowed + ["weights"] * (graph.weights is True))
    lists = {f"graph.phases[{i}].edges": p.edges for i, p in enumerate(graph.phases or [], 1)}
    lists = lists or {"graph.edges": graph.edges or []}
    ids = graph.nodes
    if graph.size:
        ids = generators.numbered(graph.size)
    elif ids is None and isinstance(states.values, dict):
        ids = natural_order(table_ids(states.values, "states.values"))
    elif ids is None:
        ids = natural_order(end for edges in lists.values() for edge in edges for end in edge[:2])
    known, networks = set(ids), []
    for key, edges in lists.items():
        for number, edge in enumerate(edges, 1):
            if unknown := [agent_id for agent_id in edge[:2] if agent_id not in known]:
                raise unknown_agent(f"{key}[{number}]", unknown[0], ids)
        ends, weights = (
            [end for e in edges for end in e[:2]],
            np.array([(*e, 1.0)[2] for e in edges]),
        )
        networks.append(
            from_pairs(ids, ends, notes.warnings.append, options=graph, weights=weights)
        )
    return switching(networks, [p.duration for p in graph.phases]) if graph.phases else networks[0]


def _by_distance(graph: schema.Graph, states: schema.States, folder: Path, notes: Notes) -> Network:
    from scipy.spatial import KDTree

    from lqmesh.loading.formats.readers import read_states

    only_keys(
        graph,
        "graph",
        "positions",
        [*_SOURCE, "positions", "radius", "nearest", "largest_part", "directed"],
    )
    exactly_one(graph, "graph, with positions,", ("radius", "nearest"))
    given: Any = graph.file or graph.positions
    source: schema.Source = graph
    if given == "states":
        given, source = states.file or states.values, states
    if isinstance(given, str):
        given, how = read_states(path := folder / given, source, None, notes.about(path))
        notes.readings.append(f"{path} as positions: {how}")
    if not given or not isinstance(given, list | dict):
        raise InputError(
            'graph.positions must be a list, a table by id, a file, or "states" if those are listed'
        )
    ids = (
        table_ids(given, "graph.positions")
        if isinstance(given, dict)
        else generators.numbered(len(given))
    )
    points = as_rows(
        "graph.positions",
        dict(zip(ids, given.values() if isinstance(given, dict) else given, strict=True)),
    )
    tree = KDTree(points)
    if graph.radius:
        reach = graph.radius * (1 + 1e-12)  # a point at exactly that distance counts
        generators.check_edges(float(tree.count_neighbors(tree, reach)) / 2)
        return simplify(
            ids, tree.query_pairs(reach, output_type="ndarray").astype(np.int64), lambda _: None
        )
    count = min(int(graph.nearest or 0), len(ids) - 1)
    generators.check_edges(count * len(ids))
    near = np.reshape(tree.query(points, count + 1)[1], (len(ids), -1))
    arcs = np.column_stack([np.repeat(np.arange(len(ids)), count + 1), near.ravel()])
    # An agent hears its nearest. Without directions, either end's choice makes a link.
    return simplify(ids, arcs[:, ::-1], lambda _: None, directed=graph.directed)
