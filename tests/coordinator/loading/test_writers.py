"""What other programs write is read back as the same thing, or refused with a key that settles it."""

import bz2
import gzip
import json
import re
import tomllib
import warnings
from collections import Counter

import networkx as nx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import tomli_w

import lqmesh

WEIGHTS = {"q": 2, "r": 1, "alpha": 0.01, "period": 0.1}


def edges(graph):
    return nx.to_pandas_edgelist(graph)


def matrix(graph):
    return nx.to_numpy_array(graph, sorted(graph))


def workbook(rows, path):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)


def node_link(graph, path):
    with warnings.catch_warnings(action="ignore"):  # some versions announce a new default
        path.write_text(json.dumps(nx.node_link_data(graph)))


# A name that begins with "-" uses options other than the writer's defaults.
GRAPH_WRITERS = {
    "a.edgelist": nx.write_edgelist,
    "b.edgelist.gz": nx.write_edgelist,
    "c.txt.bz2": nx.write_weighted_edgelist,
    "-d.csv": lambda g, p: nx.write_edgelist(g, p, delimiter=","),
    "-e.txt": lambda g, p: nx.write_edgelist(g, p, data=False),
    "f.adjlist": nx.write_adjlist,
    "-g.txt": nx.write_adjlist,
    "h.graphml": nx.write_graphml,
    "i.gexf": nx.write_gexf,
    "j.net": nx.write_pajek,
    "k.dot": nx.nx_pydot.write_dot,
    "l.json": node_link,
    "m.csv": lambda g, p: edges(g).to_csv(p),
    "n.csv.zip": lambda g, p: edges(g).to_csv(p),
    "-o.csv": lambda g, p: edges(g).to_csv(p, index=False, header=False),
    "-p.csv": lambda g, p: edges(g).to_csv(p, header=False),
    "-q.csv": lambda g, p: edges(g).to_csv(p, sep=";", decimal=","),
    "r.csv": lambda g, p: pd.DataFrame(list(g.edges)).to_csv(p),
    "-s.csv": lambda g, p: pd.DataFrame(list(g.edges)).to_csv(p, index=False),
    "t.xlsx": lambda g, p: edges(g).to_excel(p),
    "u.csv": lambda g, p: nx.to_pandas_adjacency(g).to_csv(p),
    "-v.csv": lambda g, p: nx.to_pandas_adjacency(g).to_csv(p, index=False),
    "-w.tsv": lambda g, p: nx.to_pandas_adjacency(g).astype(bool).to_csv(p, sep="\t"),
    "x.txt": lambda g, p: np.savetxt(p, matrix(g)),
    "y.txt": lambda g, p: np.savetxt(p, list(g.edges)),
    "z.npy": lambda g, p: np.save(p, np.array(g.edges).T),
    "A.npz": lambda g, p: np.savez(p, A=nx.to_numpy_array(g), ids=list(g)),
    "B.npz": lambda g, p: scipy.sparse.save_npz(p, scipy.sparse.csr_array(matrix(g))),
    "C.mtx": lambda g, p: scipy.io.mmwrite(p, scipy.sparse.coo_array(matrix(g))),
    "D.xlsx": lambda g, p: workbook(matrix(g).tolist(), p),
    "E.mat": lambda g, p: scipy.io.savemat(p, {"A": matrix(g)}),
}
# Each takes a table whose index holds the ids. Its rows are shuffled if the ids are written.
TABLE_WRITERS = {
    "a.csv": lambda t, p: t.sample(frac=1, random_state=1).to_csv(p),
    "b.csv": lambda t, p: t.sample(frac=1, random_state=1).rename_axis("drone").to_csv(p),
    "c.csv": lambda t, p: (
        t.rename_axis("id").reset_index().sample(frac=1, random_state=1).to_csv(p)
    ),
    "d.xlsx": lambda t, p: t.sample(frac=1, random_state=1).rename_axis("robot").to_excel(p),
    "-e.csv": lambda t, p: t.sample(frac=1, random_state=1).to_csv(p, header=False),
    "-f.csv": lambda t, p: t.to_csv(p, index=False),
    "-g.csv": lambda t, p: t.to_csv(p, index=False, sep=";", decimal=","),
    "h.txt": lambda t, p: np.savetxt(p, t),
    "i.npy": lambda t, p: np.save(p, t),
    "-j.npy": lambda t, p: np.save(p, t.sample(frac=1, random_state=1).reset_index()),
    "k.npz": lambda t, p: np.savez(p, ids=t.index[::-1], x0=t[::-1]),
    "l.xlsx": lambda t, p: workbook(t.to_numpy().tolist(), p),
    "m.mat": lambda t, p: scipy.io.savemat(p, {"x0": t.to_numpy()}),
}


def load(folder, graph, states):
    path = folder / "scenario.toml"
    path.write_text(tomli_w.dumps({"control": WEIGHTS, "graph": graph, "states": states}))
    with warnings.catch_warnings(action="ignore"):
        return lqmesh.load_scenario(path)


def links(scenario):
    ids = scenario.network.ids
    return {frozenset((ids[i], ids[j])) for i, j in scenario.network.edges.tolist()}


def outcome(read, expected):
    """Say whether a file is "read" at once, or "refused" and then read with a key that is named."""
    try:
        assert read({}) == expected
    except lqmesh.InputError as error:
        value = r'("[\w.,-]+"|\[[\d, ]+\]|true|false|\d+)'
        settings = re.findall(rf"(\w+ = {value}( and \w+ = {value})?)", str(error))
        for setting, *_ in settings:
            try:
                if read(tomllib.loads(setting.replace(" and ", "\n"))) == expected:
                    return "refused"
            except lqmesh.InputError:
                continue
        raise
    return "read"


def assert_few_refusals(outcomes):
    defaults = Counter(result for (name, _), result in outcomes.items() if name[0] != "-")
    assert defaults["refused"] < 0.05 * defaults.total()


@pytest.mark.slow
def test_graphs_come_back_from_every_writer(tmp_path):
    outcomes = {}
    for seed in range(8):
        random = np.random.default_rng(seed)
        size = int(random.integers(4, 14))
        graph = nx.gnp_random_graph(size, 0.2, seed)
        graph.add_edges_from((i, int(random.integers(i))) for i in range(1, size))
        graph = nx.relabel_nodes(graph, dict(enumerate((1 + random.permutation(size)).tolist())))
        for _, _, data in graph.edges(data=True) if seed % 2 else ():
            data["weight"] = int(random.integers(1, 4)) if seed % 4 == 1 else random.uniform(1, 2)
        expected = {frozenset(map(str, edge)) for edge in graph.edges}
        for name, write in GRAPH_WRITERS.items():
            write(graph, tmp_path / name)

            def read(keys, name=name):
                return links(load(tmp_path, {"file": name} | keys, {"random": {}}))

            outcomes[name, seed] = outcome(read, expected)
    assert_few_refusals(outcomes)


@pytest.mark.slow
@pytest.mark.parametrize("use", ["states", "positions"])
def test_states_and_positions_come_back_from_every_writer(tmp_path, use):
    outcomes = {}
    for seed in range(8):
        random = np.random.default_rng(seed)
        size, width = int(random.integers(4, 12)), int(random.integers(1 + (use == "positions"), 4))
        points = random.uniform(-5, 5, (size, width)).round(4)
        table = pd.DataFrame(points, range(1, size + 1), list("xyz")[:width])
        near = np.argwhere(np.triu(np.linalg.norm(points[:, None] - points, axis=-1) <= 5, 1)) + 1
        for name, write in TABLE_WRITERS.items():
            write(table, tmp_path / name)

            def read(keys, name=name, size=size):
                if use == "positions":
                    return links(
                        load(tmp_path, {"positions": name, "radius": 5} | keys, {"random": {}})
                    )
                return load(
                    tmp_path, {"kind": "ring", "size": size}, {"file": name} | keys
                ).states.tolist()

            pairs = {frozenset(map(str, pair)) for pair in near}
            outcomes[name, seed] = outcome(read, points.tolist() if use == "states" else pairs)
    assert_few_refusals(outcomes)


PATH = {frozenset("12"), frozenset("23"), frozenset("34")}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("g.col", "c a path\np edge 4 3\ne 1 2\ne 2 3\ne 3 4\n"),
        ("g.gv", 'graph { 1 -- 2 -- "3" [color=red]; subgraph s { 3 -- 4 } }'),
        ("g.csv", "source,target\n1,2\nsource,target\n2,3\n3,4\n"),
        ("g.mtx", "% MatrixMarket matrix coordinate pattern symmetric\n4 4 3\n2 1\n3 2\n4 3\n"),
        ("g.txt", "1 2 3 2 3\n2 3 4 1 2\n"),
    ],
)
def test_a_path_in_more_formats(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert links(load(tmp_path, {"file": name}, {"random": {}})) == PATH


def test_labels_that_look_like_the_names_of_ends_stay_labels(tmp_path):
    names = [f"Bus {i}" for i in range(1, 5)]
    nx.to_pandas_adjacency(nx.path_graph(names)).to_csv(tmp_path / "g.tsv", sep="\t")
    found = links(load(tmp_path, {"file": "g.tsv"}, {"random": {}}))
    assert found == {frozenset(f"Bus {i}" for i in link) for link in PATH}


def test_the_states_settle_a_table_that_can_be_read_in_two_ways(tmp_path):
    (tmp_path / "g.txt").write_text("1 2 5\n2 3 7\n3 4 4\n")
    assert links(load(tmp_path, {"file": "g.txt"}, {"values": [1, 2, 3, 4]})) == PATH


@pytest.mark.parametrize(
    ("name", "data", "complaint"),
    [
        ("g.txt", b"TYPE : TSP\nNODE_COORD_SECTION\n1 0 0\n", "TSPLIB"),
        ("g.m", b"function m = case4\nm.branch = [1 2; 2 3];\n", "MATLAB script"),
        ("g.dot", b"graph {" + b"1--2;" * 1200 + b"}", "too slow to read"),
        ("g.yml", b"edges:\n - [1, 2]\n", "YAML"),
        ("g.txt", b"\x80\x04K\x01.", "pickle"),
        ("g.gz", gzip.compress(b"1 2\n" * 3_000_000), "over the limit"),
        ("g.bz2", bz2.compress(b"\n" * 3_000_000), "over the limit"),
        ("g.col", b"p edge 1999999 1\ne 1 2\n", "counts 1,999,999 agents"),
        ("g.csv", b"from,to\n1,2\n2,3\nTotal,2\n", "line 4"),
        ("g.csv", b"from,to,weight\n1,2,1\n1,3,0\n", "weight of 0"),
        ("g.csv", b"1,2\n" * 2000 + b"," * 9000 + b"x\n", "far past the others"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_read_is_named(tmp_path, name, data, complaint):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(lqmesh.InputError, match=complaint):
        load(tmp_path, {"file": name}, {"random": {}})


def test_a_row_of_units_under_the_header_makes_no_coordinate_an_id(tmp_path):
    (tmp_path / "p.csv").write_text("id,x,y\n,-,-\na,0.5,0\nb,1.5,0\nc,9.5,0\n")
    scenario = load(tmp_path, {"positions": "p.csv", "radius": 2}, {"random": {}})
    assert links(scenario) == {frozenset("ab")}
