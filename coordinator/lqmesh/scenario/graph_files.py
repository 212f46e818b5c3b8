"""Graphs from files."""

from pathlib import Path

import numpy as np

from lqmesh.scenario import schema
from lqmesh.scenario.generators import numbered
from lqmesh.scenario.network import Network, Warn, require_symmetry, simplify
from lqmesh_agent.errors import InputError


def read_graph(path: Path, graph: schema.Graph, warn: Warn) -> Network:
    readers = {".graphml": _read_graphml, ".mtx": _read_matrix_market}
    reader = readers.get(path.suffix.lower())
    if reader is None:
        raise InputError(f"graph.file: {path} must end in {' or '.join(readers)}")
    try:
        path.open("rb").close()
        return reader(path, graph, warn)
    except OSError as error:
        raise InputError(f"graph.file: cannot read {path}: {error.strerror}") from None
    except Exception as error:  # the parsers' errors share no base class
        raise InputError(f"graph.file: {path}: {error}") from None


def _read_graphml(path: Path, graph: schema.Graph, warn: Warn) -> Network:
    import networkx as nx

    parsed = nx.read_graphml(path, force_multigraph=True)
    index = {node: i for i, node in enumerate(parsed)}
    ids = [schema.as_id(node) for node in index]
    arcs = np.array([(index[a], index[b]) for a, b in parsed.edges()], np.int64).reshape(-1, 2)
    if parsed.is_directed() and not graph.symmetrize:
        require_symmetry(ids, arcs, "the graph is directed")
    return simplify(ids, arcs, warn, directed=parsed.is_directed())


def _read_matrix_market(path: Path, graph: schema.Graph, warn: Warn) -> Network:
    import scipy.io
    import scipy.sparse

    matrix = scipy.sparse.coo_array(scipy.io.mmread(path))
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"an adjacency matrix is square, but this one is {matrix.shape}")
    ids, arcs = numbered(matrix.shape[0]), np.column_stack(matrix.nonzero()).astype(np.int64)
    if not graph.symmetrize:
        require_symmetry(ids, arcs, "the matrix is not symmetric")
    return simplify(ids, arcs, warn, directed=True)
