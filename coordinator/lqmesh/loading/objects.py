"""A scenario from the objects that a notebook has at hand."""

from pathlib import Path
from typing import Any

import numpy as np

from lqmesh.loading.formats.readers import graph_in_array
from lqmesh.loading.formats.structured import from_networkx
from lqmesh.loading.scenario_file import plain_data, resolve
from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import Notes, validate
from lqmesh.scenario.scenario import Scenario
from lqmesh.util.wording import suggestion
from lqmesh_agent.errors import InputError

_SECTIONS: dict[str, type[schema.Table]] = {
    "control": schema.Control,
    "run": schema.Run,
    "graph": schema.Graph,
}
_TABLES = [name for name in schema.ScenarioFile.model_fields if name not in (*_SECTIONS, "states")]


def from_objects(graph: Any, states: Any, keys: dict[str, Any]) -> Scenario:
    home = {key: name for name, table in _SECTIONS.items() for key in table.model_fields}
    tables: dict[str, Any] = {name: {} for name in _SECTIONS}
    keys = plain_data(keys)
    name, notes, network = keys.pop("name", "scenario"), Notes(), None
    for key, value in keys.items():
        if key not in home and key not in _TABLES:
            raise InputError(f"unknown key {key}; {suggestion(key, [*home, *_TABLES], 'keys')}")
        (tables[home[key]] if key in home else tables)[key] = value
    tables["states"] = _states(states)
    options = validate(schema.Graph, tables["graph"])
    if isinstance(graph, str | Path):
        tables["graph"]["file"] = str(graph)
    elif isinstance(graph, dict):
        tables["graph"] |= plain_data(graph)
    elif hasattr(graph, "adjacency"):
        network = from_networkx(graph, options, notes.warnings.append)
    elif isinstance(graph, list | tuple) and _are_edges(graph) and options.format != "matrix":
        tables["graph"]["edges"] = plain_data(graph)
    else:
        array = graph if hasattr(graph, "toarray") else _array(graph)
        network = graph_in_array(array, options, notes.warnings.append)[0]
    return resolve(tables, str(name), Path(), notes, network)


def _are_edges(rows: Any) -> bool:
    """Rows of three numbers are read as a table, whose weights count with weights=True."""
    lengths, named = {len(row) for row in rows}, any(isinstance(row[0], str) for row in rows)
    return lengths <= {2, 3} and (lengths != {3} or named)


def _states(states: Any) -> dict[str, Any]:
    if isinstance(states, str | Path):
        return {"file": str(states)}
    return {"values": plain_data(states)}


def _array(graph: Any) -> Any:
    try:
        return np.array(graph, float, ndmin=2)
    except (TypeError, ValueError):
        raise InputError(
            "the graph must be a networkx graph, a matrix, a list of edges or a file"
        ) from None
