"""Pick the reader for a file, by its content where that tells and else by its name."""

import gc
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lqmesh.loading.formats import containers, delimited, matrices, structured
from lqmesh.loading.formats.graph_tables import graph_in_grid
from lqmesh.loading.formats.grid import Grid
from lqmesh.loading.formats.readings import Known
from lqmesh.loading.formats.recognition import text_format, unpack
from lqmesh.loading.formats.state_tables import from_state_table
from lqmesh.loading.formats.text import decode, read_bytes
from lqmesh.network.graph import Network
from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import Warn
from lqmesh_agent.arrays import Floats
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


def _open(
    path: Path, options: schema.Source, usual: tuple[str, ...], warn: Warn
) -> tuple[str | None, Any]:
    """Return the name of a format and its text, or else None and a grid or an array."""
    data, suffix = unpack(read_bytes(path), path.name)
    if suffix in containers.ARRAYS and not (
        suffix == ".mat" and data.isascii() and b"\0" not in data
    ):
        return None, containers.read_array(data, suffix, options.variable, usual)
    if suffix in containers.SPREADSHEETS or data.startswith(b"PK\x03\x04"):
        return None, containers.read_sheet(data, options.sheet, usual)
    text = decode(data, warn, options.encoding)
    if kind := text_format(text, suffix):
        return kind, text
    table = delimited.parse(text)
    return None, table if isinstance(table, Grid) else containers.Array(table)


def read_graph(path: Path, options: schema.Graph, known: Known, warn: Warn) -> tuple[Network, str]:
    """Return the graph, and what it was read as."""
    with _parsing(path):
        kind, content = _open(path, options, _GRAPH_NAMES, warn)
        if isinstance(content, Grid):
            if ".adjlist" in path.name.lower() and not options.format:
                options = options.model_copy(update={"format": "neighbors"})
            return graph_in_grid(content, options, known, warn)
        if kind is None:
            return graph_in_array(content.values, options, warn, known, content.ids)
        if kind == "Matrix Market":
            return matrices.from_matrix(
                structured.parse_matrix_market(content), None, options, warn
            )
        network = structured.from_networkx(structured.PARSERS[kind](content), options, warn)
        kind = "node-link JSON" if kind == "JSON" else kind
        return network, f"{kind}, with agents named by each node's {options.node_id or 'id'}"


def graph_in_array(
    array: Any,
    options: schema.Graph,
    warn: Warn,
    known: Known | None = None,
    ids: list[str] | None = None,
) -> tuple[Network, str]:
    square = array.ndim == 2 and array.shape[0] == array.shape[1]
    certain = array.shape[0] > 3 or hasattr(array, "toarray") or ids
    if square and options.format in (None, "matrix") and certain:
        return matrices.from_matrix(array, ids, options, warn)
    return graph_in_grid(containers.array_grid(array), options, known or Known(), warn)


def read_states(
    path: Path, options: schema.Source, ids: list[str] | None, warn: Warn
) -> tuple[Any, str]:
    """Return a list of states or a table of them by id, and what the file was read as."""
    with _parsing(path):
        kind, content = _open(path, options, _STATE_NAMES, warn)
        if kind == "JSON":
            return json.loads(content), "a JSON table by id"
        if kind:
            raise InputError(f"this is a graph in {kind}; give a table with a row for each agent")
        if isinstance(content, Grid):
            return from_state_table(content, options, ids)
        array = containers.dense(content.values)
        if content.ids:
            return dict(
                zip(content.ids, array.tolist(), strict=True)
            ), "an array, by the ids beside it"
        rows = array.T if ids and len(array) != len(ids) and not options.columns else array
        if (
            options.columns
            or options.id_column
            or (options.id_column is None and _may_hold_ids(rows))
        ):
            plain = options.model_copy(update={"header": False})
            return from_state_table(containers.array_grid(rows), plain, ids, guess=False)
        return rows.tolist(), f"an array of shape {array.shape}, by position"


def _may_hold_ids(rows: Floats) -> bool:
    return bool(rows.ndim == 2 and rows.shape[1] > 1 and (rows[:, 0] % 1 == 0).all())
