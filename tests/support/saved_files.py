"""Load a graph or states from the contents of a file."""

import tempfile
from pathlib import Path

from lqmesh.loading.scenario_file import resolve

CONTROL = {"q": 2, "r": 1, "alpha": 0.01, "period": 0.1}


CITIES = ["Zürich", "New York", "007"]


def load(content, name="data.csv", *, table="graph", graph=None, **keys):
    tables = {
        "control": CONTROL,
        "graph": graph,
        "states": {"random": {}},
        table: {"file": name, **keys},
    }
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, name).write_bytes(content.encode() if isinstance(content, str) else content)
        return resolve(tables, "test", Path(folder))


def edges(scenario):
    ids = scenario.network.ids
    return {tuple(sorted((ids[a], ids[b]))) for a, b in scenario.network.edges}


def states(content, nodes=CITIES, **keys):
    graph = {"nodes": nodes, "edges": [nodes[:2], nodes[1:3]]}
    return load(content, table="states", graph=graph, **keys).states.tolist()
