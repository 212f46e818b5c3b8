"""Formats that list their nodes and edges: GraphML, GML, GEXF, Pajek, DOT and others."""

import io
import json
import re
from contextlib import redirect_stdout
from itertools import accumulate
from typing import Any

import numpy as np

from lqmesh.loading.formats.text import check_stated_size
from lqmesh.network.graph import Network
from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import Warn
from lqmesh.scenario.edges import IGNORED_WEIGHTS, from_pairs
from lqmesh.scenario.generators import MAX_AGENTS, MAX_EDGES
from lqmesh_agent.arrays import Floats
from lqmesh_agent.errors import InputError

MAX_DOT_WORDS = 2400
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
    if not re.search(r"<(\w+:)?graphml[^>]*xmlns(:\w+)?=.http://graphml", body):
        body = body.replace("<graphml", f'<graphml xmlns="{nx.GraphMLReader.NS_GRAPHML}"', 1)
    graph = nx.parse_graphml(body, force_multigraph=True)
    if len(graph) > len(re.findall(r"<(?:\w+:)?node\s", body)):
        raise InputError("an edge names a node that the file does not declare; add the node")
    return graph


def parse_gml(text: str) -> Any:
    import networkx as nx

    # networkx reads ASCII only, and refuses parallel edges that the file has not announced.
    body = re.sub(r"\bmultigraph\s+\d", "", text.encode("ascii", "xmlcharrefreplace").decode())
    return nx.parse_gml(re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", body, count=1), label="id")


def parse_gexf(text: str) -> Any:
    import networkx as nx

    body = re.sub(r"^\s*<\?xml[^>]*>", "", text).strip()
    return nx.read_gexf(io.BytesIO(body.encode()))


def parse_pajek(text: str) -> Any:
    import networkx as nx

    lines = [line.strip() for line in text.split("\n") if line.strip() and line[0] != "%"]
    sections = [line.lower().split()[0] for line in lines if line.startswith("*")]
    # networkx would drop the rest in silence.
    if [name for name in sections if name != "*network"][1:] not in (["*edges"], ["*arcs"]):
        raise InputError(
            "lqmesh reads Pajek files with *Vertices and then one *Edges or *Arcs; merge them"
        )
    if any(len(line.split()) < 2 for line in lines if not line.startswith("*")):
        raise InputError("a line has fewer than two fields; complete it")
    return nx.parse_pajek(lines)


def parse_dimacs(text: str) -> Any:
    import networkx as nx

    rows = [row for row in map(str.split, text.split("\n")) if row and row[0] != "c"]
    size, links = int(rows[0][2]), [row for row in rows if row[0] in ("e", "a")]
    check_stated_size(size, len(links))
    graph: Any = nx.MultiDiGraph() if any(row[0] == "a" for row in links) else nx.MultiGraph()
    graph.add_nodes_from(range(1, size + 1))
    for _, one, other, *weight in links:
        graph.add_edge(int(one), int(other), weight=float(weight[0]) if weight else 1)
    if len(graph) > size:
        raise InputError(f"an edge names an agent outside 1 to {size}; correct it")
    return graph


def parse_dot(text: str) -> Any:
    import networkx as nx
    import pydot

    # pydot's time and memory grow with the words, and manifold with each level of braces.
    depth = max(accumulate((mark == "{") - (mark == "}") for mark in text))
    if len(re.findall(r'\w+|["{<]', text)) * 3 ** min(depth - 1, 10) > MAX_DOT_WORDS:
        raise InputError(
            "so large a DOT file is too slow to read; convert it with Graphviz's `gv2gml`"
        )
    with redirect_stdout(io.StringIO()) as complaint:
        found = pydot.graph_from_dot_data(text)
    if not found or len(found) > 1:
        raise InputError(
            f"this is not one graph in DOT; correct it. {complaint.getvalue()[-200:]}".strip()
        )
    graph: Any = nx.MultiDiGraph() if found[0].get_type() == "digraph" else nx.MultiGraph()

    def name(end: Any) -> str:
        if not isinstance(end, str | int):
            raise InputError("an edge ends at a group in braces; write each edge by itself")
        quoted = re.match(r'"(.*?)"(:|$)', str(end))
        return quoted[1] if quoted else str(end).partition(":")[0]  # the rest is a port

    def attributes(item: Any) -> dict[str, Any]:
        own = {key: str(value).strip('"') for key, value in item.get_attributes().items()}
        return own | ({"weight": float(own["weight"])} if "weight" in own else {})

    def add(part: Any) -> None:
        nodes = (
            n for n in part.get_nodes() if n.get_name() not in ("node", "edge", "graph", '"\\n"')
        )
        graph.add_nodes_from((name(node.get_name()), attributes(node)) for node in nodes)
        for edge in part.get_edges():
            graph.add_edges_from(
                [(name(edge.get_source()), name(edge.get_destination()), attributes(edge))]
            )
        for inner in part.get_subgraphs():
            add(inner)

    add(found[0])
    return graph


def parse_node_link(text: str) -> Any:
    import networkx as nx

    table = json.loads(text)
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
        io.BytesIO(
            f"%%MatrixMarket {banner.lower().partition('matrixmarket ')[2]}\n{body}".encode()
        )
    )


PARSERS = {
    "GraphML": parse_graphml,
    "GML": parse_gml,
    "GEXF": parse_gexf,
    "Pajek": parse_pajek,
    "DOT": parse_dot,
    "DIMACS": parse_dimacs,
    "JSON": parse_node_link,
}
