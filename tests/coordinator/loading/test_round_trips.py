"""Random graphs in every format, whole and mangled."""

import contextlib
import io
import json

import networkx as nx
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from lqmesh_agent.errors import InputError
from saved_files import edges, load, states


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return written(book.save)


def adjacency(graph):
    return nx.to_numpy_array(graph)


NAMED = {
    "net.graphml": lambda g: written(lambda f: nx.write_graphml(g, f)),
    "net.gml": lambda g: "\n".join(nx.generate_gml(g)),
    "net.json": lambda g: json.dumps(
        {"nodes": [{"id": n} for n in g], "links": [{"source": a, "target": b} for a, b in g.edges]}
    ),
    "edges.csv": lambda g: nx.to_pandas_edgelist(g).to_csv(index=False),
    "matrix.csv": lambda g: nx.to_pandas_adjacency(g).to_csv(sep=";", decimal=","),
    "edges.xlsx": lambda g: workbook([["Links"], [], ["Source", "Target"], *g.edges]),
}


NUMBERED = {
    "net.mtx": lambda g: written(
        lambda f: scipy.io.mmwrite(f, scipy.sparse.coo_array(adjacency(g)))
    ),
    "net.mat": lambda g: written(
        lambda f: scipy.io.savemat(f, {"L": nx.laplacian_matrix(g).astype(float), "n": 1})
    ),
    "net.npy": lambda g: written(lambda f: np.save(f, adjacency(g))),
    "net.txt": lambda g: written(lambda f: np.savetxt(f, adjacency(g))),
    "net.m": lambda g: f"A = [{'; '.join(' '.join(map(str, row)) for row in adjacency(g))}];",
}


GRAPHS = st.builds(
    lambda size, seed: nx.compose(nx.path_graph(size), nx.gnp_random_graph(size, 0.3, seed)),
    st.integers(2, 9),
    st.integers(0, 999),
)


NAMES = st.lists(
    st.from_regex(r"[A-Z0é][a-z 0,ü]{0,5}[a-z7]", fullmatch=True),
    min_size=9,
    max_size=9,
    unique=True,
)


FORMATS = [
    pytest.param(name, marks=[pytest.mark.slow] * name.endswith(".mat"))
    for name in NAMED | NUMBERED
]


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=15)
@given(GRAPHS, NAMES)
def test_a_written_graph_reads_back(name, graph, names):
    graph = nx.relabel_nodes(graph, lambda i: names[i] if name in NAMED else str(i + 1))
    scenario = load(
        (NAMED | NUMBERED)[name](graph), name, **({"node_id": "label"} if name == "net.gml" else {})
    )
    assert edges(scenario) == {tuple(sorted(edge)) for edge in graph.edges}
    assert scenario.notes.warnings == []


@pytest.mark.parametrize("name", FORMATS)
@given(
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 40), st.binary(max_size=3)),
        min_size=1,
        max_size=3,
    )
)
@pytest.mark.slow
def test_a_mangled_file_gives_a_graph_or_a_clean_error(name, cuts):
    content = (NAMED | NUMBERED)[name](nx.relabel_nodes(nx.wheel_graph(5), str))
    content = content.encode() if isinstance(content, str) else content
    for share, length, junk in cuts:
        place = int(share * len(content))
        content = content[:place] + junk + content[place + length :]
    with contextlib.suppress(InputError):
        assert load(content, name).network.ids
    with contextlib.suppress(InputError):
        assert len(states(content, name=name)) == 3
