"""Pick the reader for a file, by its content where that tells and else by its name."""

import gc
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lqmesh.loading.formats import containers, delimited, edge_lists, matrices, structured
from lqmesh.loading.formats.grid import Grid, is_number
from lqmesh.loading.formats.state_tables import from_state_table
from lqmesh.loading.formats.text import decode, read_bytes
from lqmesh.network.graph import Network
from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import Warn
from lqmesh_agent.errors import InputError

_GRAPH_NAMES = ("edges", "links", "graph", "a", "adj", "adjacency", "l", "laplacian")
_STATE_NAMES = ("states", "x0", "x", "positions", "nodes")


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    collecting = gc.isenabled()
    gc.disable()  # rows hold no cycles, and collecting them again and again outgrows the parsing
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # the parsers' errors share no base class
        kind = path.suffix or "text"
        raise InputError(
            f"{path}: this is no sound {kind} file ({str(error)[:200]}); save it again"
        ) from None
    finally:
        if collecting:
            gc.enable()


def _open(path: Path, options: schema.Source, usual: tuple[str, ...], warn: Warn) -> Any:
    """Return a grid, an array, or text."""
    data, suffix = read_bytes(path), path.suffix.lower()
    if suffix in containers.ARRAYS and not (
        suffix == ".mat" and data.isascii() and b"\0" not in data
    ):
        return containers.read_array(data, suffix, options.variable, usual)
    if data.startswith(b"\xd0\xcf\x11\xe0") or suffix == ".ods":
        raise InputError("lqmesh does not read this kind of spreadsheet; save it as .xlsx or .csv")
    if suffix in containers.SPREADSHEETS or data.startswith(b"PK\x03\x04"):
        return containers.read_sheet(data, options.sheet, usual)
    return decode(data, warn, options.encoding)


def read_graph(path: Path, options: schema.Graph, warn: Warn) -> tuple[Network, str]:
    """Return the graph, and what it was read as."""
    with _parsing(path):
        content, suffix = _open(path, options, _GRAPH_NAMES, warn), path.suffix.lower()
        if isinstance(content, Grid):
            return _graph_in_grid(content, options, warn)
        if not isinstance(content, str):
            return graph_in_array(content, options, warn)
        start = content[:4000].lstrip()
        if suffix == ".graphml" or re.match(r"<(\?xml|graphml|!--)", start):
            kind, graph = "GraphML", structured.parse_graphml(content)
        elif suffix == ".gml" or re.search(r"^\s*graph\s*\[", start, re.M):
            kind, graph = "GML", structured.parse_gml(content)
        elif start.startswith("{"):
            kind, graph = "node-link JSON", structured.parse_node_link(json.loads(content))
        elif suffix == ".mtx" or start.lower().startswith("%%matrixmarket"):
            return matrices.from_matrix(
                structured.parse_matrix_market(content), None, options, warn
            )
        else:
            return _graph_in_grid(delimited.parse(content), options, warn)
        named = f"{kind}, with agents named by each node's {options.node_id or 'id'}"
        return structured.from_networkx(graph, options, warn), named


def graph_in_array(array: Any, options: schema.Graph, warn: Warn) -> tuple[Network, str]:
    square = array.ndim == 2 and array.shape[0] == array.shape[1]
    if square and options.format != "edges" and (array.shape[0] > 3 or hasattr(array, "toarray")):
        return matrices.from_matrix(array, None, options, warn)
    return _graph_in_grid(containers.array_grid(array), options, warn)


def _graph_in_grid(grid: Grid, options: schema.Graph, warn: Warn) -> tuple[Network, str]:
    listed = options.format == "edges" or options.columns or options.header is not None
    if options.format != "matrix" and (listed or edge_lists.named_columns(grid)):
        return edge_lists.from_edge_list(grid, options, warn)
    found = matrices.find_matrix(grid)
    if found is None:
        if options.format == "matrix":
            raise InputError("the file holds no square table of numbers")
        return edge_lists.from_edge_list(grid, options, warn)
    block, labels = found
    # A header of numbers, with its corner filled, is as good an edge as the rows below it.
    header = grid.tail(max(0, len(grid.rows) - len(block.rows) - 1))
    table = header if labels and all(map(is_number, header.rows[0])) else None if labels else block
    if (
        not options.format
        and table
        and edge_lists.looks_like_edges(table)
        and len(table.rows[0]) < 8
    ):
        raise InputError(
            f"this {len(block.rows)} × {len(block.rows)} table may be a list of edges or a matrix; "
            'set format = "edges" or format = "matrix" under [graph]'
        )
    matrix = np.array(block.numbers(block.rows, options.decimal))
    return matrices.from_matrix(matrix, labels, options, warn)


def read_states(
    path: Path, options: schema.Source, ids: list[str] | None, warn: Warn
) -> tuple[Any, str]:
    """Return a list of states or a table of them by id, and what the file was read as."""
    with _parsing(path):
        content = _open(path, options, _STATE_NAMES, warn)
        if isinstance(content, str) and content.lstrip().startswith("{"):
            return json.loads(content), "a JSON table by id"
        if isinstance(content, str | Grid):
            grid = delimited.parse(content) if isinstance(content, str) else content
            return from_state_table(grid, options, ids)
        if options.columns:
            return from_state_table(containers.array_grid(content), options, ids)
        array = content.toarray() if hasattr(content, "toarray") else content
        rows = array.T if ids and len(array) != len(ids) else array
        return rows.astype(float).tolist(), f"an array of shape {array.shape}, by position"
