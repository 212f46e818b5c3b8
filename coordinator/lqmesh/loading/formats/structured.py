"""Formats that list their nodes and edges: GraphML, GML, node-link JSON and Matrix Market."""

import io
import re
from typing import Any

import numpy as np

from lqmesh.network.graph import Network
from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import Warn
from lqmesh.scenario.edges import IGNORED_WEIGHTS, from_pairs
from lqmesh.scenario.generators import MAX_AGENTS, MAX_EDGES
from lqmesh_agent.arrays import Floats
from lqmesh_agent.errors import InputError

_ENDS = ("source", "target", "key")


def from_networkx(graph: Any, options: schema.Graph, warn: Warn) -> Network:
    if options.node_id:
        names = {node: data.get(options.node_id) for node, data in graph.nodes(data=True)}
        if None in names.values():
            raise InputError(
                f"not every node has the attribute {options.node_id!r}; correct node_id"
            )
    else:
        names = {node: node for node in graph}
    names = {node: str(name) for node, name in names.items()}
    if options.directed and not graph.is_directed():
        graph = graph.to_directed()
    weights = _weights([data for *_, data in graph.edges(data=True)], options, warn)
    ends = [names[node] for edge in graph.edges() for node in edge]
    return from_pairs(
        list(names.values()),
        ends,
        warn,
        options=options,
        has_arrows=graph.is_directed(),
        weights=weights,
    )


def _weights(edges: list[dict[str, Any]], options: schema.Graph, warn: Warn) -> Floats | None:
    if not options.weights:
        if any(data.get("weight", data.get("value", 1)) != 1 for data in edges):
            warn(IGNORED_WEIGHTS)
        return None
    known = sorted({str(name) for data in edges for name in data})
    name = (
        options.weights
        if options.weights is not True
        else "value"
        if known == ["value"]
        else "weight"
    )
    if edges and name not in known:
        raise InputError(f"no edge has the attribute {name!r}; set weights to one of {known}")
    try:
        return np.array([float(data.get(name, 1)) for data in edges])
    except (TypeError, ValueError):
        raise InputError(f"the attribute {name!r} is not a number on every edge") from None


def parse_graphml(text: str) -> Any:
    import networkx as nx

    # The text is decoded already, whatever its declaration says.
    body = re.sub(r"^\s*<\?xml[^>]*>", "", text).strip()
    graph = nx.parse_graphml(body, force_multigraph=True)
    if len(graph) > len(re.findall(r"<(?:\w+:)?node\s", body)):
        raise InputError("an edge names a node that the file does not declare; add the node")
    return graph


def parse_gml(text: str) -> Any:
    import networkx as nx

    # networkx reads ASCII only, and refuses parallel edges that the file has not announced.
    body = re.sub(r"\bmultigraph\s+\d", "", text.encode("ascii", "xmlcharrefreplace").decode())
    return nx.parse_gml(re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", body, count=1), label="id")


def parse_node_link(table: dict[str, Any]) -> Any:
    import networkx as nx

    links = table.get("links", table.get("edges"))
    if links is None:
        raise InputError('node-link JSON has "nodes", and "links" or "edges"')
    graph: Any = nx.MultiDiGraph() if table.get("directed") else nx.MultiGraph()
    nodes = [node if isinstance(node, dict) else {"id": node} for node in table.get("nodes", [])]
    ids = [str(node.get("id", node.get("name", i))) for i, node in enumerate(nodes)]
    graph.add_nodes_from(zip(ids, nodes, strict=True))
    if len(graph) < len(ids):
        raise InputError("two nodes have the same id; rename one")
    ends = [
        (link["source"], link["target"]) if isinstance(link, dict) else link[:2] for link in links
    ]
    # D3 refers to named nodes by their place in the list.
    by_place = ids and all(
        type(end) is int and str(end) not in graph and 0 <= end < len(ids)
        for pair in ends
        for end in pair
    )
    for link, pair in zip(links, ends, strict=True):
        source, target = (ids[end] if by_place else str(end) for end in pair)
        if ids and not (source in graph and target in graph):
            raise InputError(
                f"the link from {source!r} to {target!r} names an unknown node; add the node"
            )
        data = link if isinstance(link, dict) else dict(zip(["weight"], link[2:], strict=False))
        graph.add_edges_from([(source, target, {k: v for k, v in data.items() if k not in _ENDS})])
    return graph


def parse_matrix_market(text: str) -> Any:
    import scipy.io

    banner, *lines = [" ".join(line.split()) for line in text.split("\n") if line.strip()]
    sizes, *entries = [line for line in lines if not line.startswith("%")]
    # SciPy's reader takes the header's word for how much memory it needs, and trusts its digits.
    counts = [int(word) for word in sizes.split()]
    if (
        max(counts[:2]) > MAX_AGENTS
        or (counts[2] if counts[2:] else counts[0] * counts[1]) > 2 * MAX_EDGES
    ):
        raise InputError(
            f"the matrix exceeds the limit of {MAX_AGENTS:,} agents and {MAX_EDGES:,} edges"
        )
    body = "\n".join([sizes, *entries]) + "\n"
    if counts[0] != counts[1] or not counts[0] or re.search(r"[^-+.eE0-9 \n]", body):
        raise InputError("a graph's Matrix Market file holds a square matrix of real numbers")
    return scipy.io.mmread(
        io.BytesIO(f"%%MatrixMarket {banner.partition(' ')[2].lower()}\n{body}".encode())
    )
