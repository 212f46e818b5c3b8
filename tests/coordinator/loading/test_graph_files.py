"""Graph files as people save them."""

import json
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import lqmesh
from lqmesh.loading.formats import text
from lqmesh.loading.scenario_file import resolve
from lqmesh_agent.errors import InputError
from sandbox import public_data
from saved_files import CONTROL, edges, load

PATH = {("1", "2"), ("2", "3"), ("3", "4")}


@pytest.mark.parametrize(
    ("name", "size", "count", "directed"),
    [
        ("Abilene.graphml", 11, 14, False),
        ("Abilene.gml", 11, 14, False),
        ("Kdl.gml", 754, 895, False),
        ("karate.mtx", 34, 78, False),
        ("C-elegans-frontal.txt", 131, 687, True),
        ("ieee14_Tran14.csv", 14, 20, False),
        ("13_AdjacencyDirectedWeighted.csv", 10, 24, True),
    ],
)
def test_public_graphs_load_with_their_counts(name, size, count, directed):
    content = public_data(f"graphs/{name}").read_bytes()
    if directed:
        with pytest.raises(InputError, match=r"→.*symmetrize = true"):
            load(content, name)
    network = load(content, name, symmetrize=directed).network
    assert (len(network.ids), len(network.edges), len(network.parts)) == (size, count, 1)


def test_analyze_says_what_it_read_of_a_large_public_graph(sandbox):
    path = public_data("graphs/Kdl.gml")
    result = sandbox(
        "analyze", sandbox.scenario(graph=f'file = "{path}"', states="random = {}"), "--json"
    )
    graph = nx.Graph(
        nx.parse_gml(path.read_text().replace("graph [", "graph [ multigraph 1"), label="id")
    )
    weights = [degree + 1 for _, degree in graph.degree]
    expected = np.average(np.random.default_rng(0).uniform(-1, 1, 754), weights=weights)
    assert json.loads(result.stdout)["consensus_value"] == pytest.approx(expected, abs=1e-12)
    assert "754 agents, 895 edges" in result.stderr
    assert result.stderr.count("warning") == result.stderr.count("merged 4 parallel") == 1


@pytest.mark.parametrize(
    "content",
    [
        "1 2\n2 3\n3 4",
        "% a comment\n# another\n1\t2\n2 3 # why not\n\n3\t4\n",
        "My lab's network, as of May\n\nFrom;To;Weight\n1;2;0,5\n2;3;1\n;;\n3;4;2,5\n",
        "The links of the lab\nleft right\n1 2\n2 3\n3 4\n",
        ",SOURCE , Target\n0, 1 ,2\n1,2,3\n2,3,4\n",
        'sep=|\n"1"|"2"\n"2"|"3"\n"3"|"4"\n',
        "1.000000000000000000e+00 2.000000000000000000e+00\n2.0 3.0\n3.0 4.0\n",
        "1 2 {}\n2 3 {}\n3 4 {}\n",
        'from,to,note\n1,2,"two\nlines"\n2E+00,３,\n3,4,\n',
        "1 -- 2\n2 -- 3\n3 -- 4\n",
        "0 1 0 0\n1 0 1 0\n0 1 0 1\n0 0 1 0\n",
        "1,-1,0,0\n-1,2,-1,0\n0,-1,2,-1\n0,0,-1,1\n",
        "Adjacency\n,2,1,3,4\n1,1,,,\n2,,1,1,\n3,1,,,1\n4,,,1,\n",
        "A = [0 1 0 0; 1 0 1 0; ...\n 0 1 0 1\n 0 0 1 0];",
        "array([[0., 1., 0., 0.],\n [1., 0., 1., 0.],\n [0., 1., 0., 1.],\n [0., 0., 1., 0.]])",
        "[(1, 2), (2, 3), (3, 4)]",
        ">> A\n\nA =\n\n  Columns 1 through 3\n\n 0 1 0\n 1 0 1\n 0 1 0\n 0 0 1\n\n  Column 4\n\n 0\n 0\n 1\n 0\n",
        "A =\n (2,1) 1\n (1,2) 1\n (3,2) 1\n (2,3) 1\n (4,3) 1\n (3,4) 1\n",
    ],
)
def test_one_path_in_many_spellings(content):
    assert edges(load(content)) == PATH


@pytest.mark.parametrize(
    ("content", "message", "cure", "expected"),
    [
        ("1,2\n2,3\n", "can be read in 2 ways", {"format": "edges"}, {("1", "2"), ("2", "3")}),
        ("1 2 1\n2 3 1\n3 4 1\n", "can be read in 2 ways", {"format": "edges"}, PATH),
        (
            "here,there\na,b\nb,c\n",
            "may be a header or an edge",
            {"header": True},
            {("a", "b"), ("b", "c")},
        ),
        ("0 1 0\n0 0 1\n0 0 0\n", "'1' → '2'", {"symmetrize": True}, {("1", "2"), ("2", "3")}),
        ("Source,Target,Type\n1,2,Directed\n", "'1' → '2'", {"symmetrize": True}, {("1", "2")}),
        ("0 1 0 0\n1 0 1 0\n0 1 0 1\n", "looks like a matrix", {"format": "edges"}, {("0", "1")}),
        (",a,b,c\n", "no row follows", {"format": "edges"}, {("a", "b")}),
        ("id;1;2;3\n", "no row follows", {"format": "edges"}, {("1", "id")}),
    ],
)
def test_a_refusal_names_the_key_that_settles_it(content, message, cure, expected):
    with pytest.raises(InputError) as refusal:
        load(content)
    assert message in str(refusal.value)
    assert next(iter(cure)) in str(refusal.value)
    assert edges(load(content, **cure)) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("NaN,2\n2,3\n3,4\n4,5\n", "line 1: 'NaN' is no agent"),
        ("#DIV/0!,2\n2,3\n3,4\n4,5\n", "is no agent"),
        (",2\n2,3\n3,4\n", "line 1 has nothing in column 1"),
        ("source,target\n", "no edges"),
        (",a,b,c\na,0,1,2\nb,1,0,1\nc,0,1,0\nd,1,0,1\n", "looks like a matrix"),
        (",1,2,3\n1,0,1,0\n2,1,0,1\n3,0,1,0\n4,1,0,1\n", "looks like a matrix"),
        ("n/a,1,0,1\n1,0,1,0\n0,1,0,1\n1,0,1,0\n", "looks like a matrix"),
    ],
)
def test_a_spoilt_cell_never_becomes_an_agent(content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.parametrize("size", [4, 5, 9])
@pytest.mark.parametrize("headed", [True, False])
@pytest.mark.parametrize("fault", ["lost column", "lost row", "totals"])
def test_a_labelled_matrix_that_is_not_square_is_refused(size, headed, fault):
    names = list("abcdefghi"[:size])
    ring = [
        [name, *(int((i - j) % size in (1, size - 1)) for j in range(size))]
        for i, name in enumerate(names)
    ]
    rows = [["", *names]] * headed + ring
    rows = {
        "lost column": [row[:-1] for row in rows],
        "lost row": rows[:-1],
        "totals": [*rows, ["Total", *[2] * size]],
    }[fault]
    with pytest.raises(InputError, match="looks like a matrix"):
        load("\n".join(",".join(map(str, row)) for row in rows), symmetrize=True)


@pytest.mark.parametrize("above", ["id,1,2,3", "node,0,1,2", "Year,2026", "from/to,x,y,z"])
def test_a_title_or_numbered_columns_above_labelled_rows_are_passed_over(above):
    assert edges(load(f"{above}\na,0,1,0\nb,1,0,1\nc,0,1,0\n")) == {("a", "b"), ("b", "c")}


@pytest.mark.parametrize("content", ["a,b", "a,b,2.5", "a -- b", "a b {'weight': 1}"])
def test_a_lone_edge_is_no_header(content):
    assert edges(load(content)) == {("a", "b")}


def test_a_triangle_is_no_matrix_and_a_stray_byte_spoils_only_itself():
    assert edges(load("1,2\n2,3\n1,3\n")) == {("1", "2"), ("2", "3"), ("1", "3")}
    assert load("Zürich,b\nb,".encode() + b"caf\xe9").network.ids == ["Zürich", "b", "café"]


def test_what_is_dropped_or_ignored_gets_one_warning_each():
    scenario = load("from,to,w\n1,2,5\n2,1,5\n1,2,1\n3,3,1\n2,2,1\n2,3,1\n8,9,1\n")
    kinds = [
        "ignored the weights",
        "dropped 2 self-loop",
        "merged 2 parallel",
        "largest_part = true",
    ]
    assert [
        kind in warning for kind, warning in zip(kinds, scenario.notes.warnings, strict=True)
    ] == [True] * 4
    assert load("7,8\n1,2\n2,3\n", largest_part=True).network.ids == ["1", "2", "3"]


def test_graphs_from_positions():
    assert edges(load("id,x,y\n1,0,0\n2,0.1,0\n3,0.2,0\n4,0.3,0\n", radius=0.1)) == PATH
    tables = {
        "control": CONTROL,
        "graph": {"positions": "states", "nearest": 1},
        "states": {"values": [0, 1, 3, 7]},
    }
    assert edges(resolve(tables, "test", Path())) == PATH


def test_an_oversized_file_is_refused_unread(tmp_path):
    with open(tmp_path / "big.csv", "wb") as file:
        file.truncate(text.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="256 MB"):
        text.read_bytes(tmp_path / "big.csv")


def test_a_labelled_matrix_whose_last_label_is_a_number_is_no_edge_list():
    content = ",ZÜRICH,NEW YORK,007\nZürich,0,1,0\nNew York,1,0,1\n007,0,1,0\n"
    assert edges(load(content)) == {("New York", "Zürich"), ("007", "New York")}


@pytest.mark.parametrize(
    "content",
    [
        "c,b,a,\n0,1,0,a\n1,0,1,b\n0,1,0,c\n",
        ",a,b,c,Remarks\na,0,1,0,checked\nb,1,0,1,\nc,0,1,0,checked\n",
        "Room,Name,a,b,,c\nhall,a,0,1,,0\nhall,b,1,0,,1\nroof,c,0,1,,0\n",
    ],
)
def test_a_matrix_may_have_its_labels_anywhere_and_remarks_beside_it(content):
    assert edges(load(content)) == {("a", "b"), ("b", "c")}


def test_a_labelled_matrix_that_lacks_a_row_is_not_read_without_that_agent():
    with pytest.raises(InputError, match="looks like a matrix"):
        load(",a,b,c,d\na,0,1,0,1\nb,1,0,1,0\nc,0,1,0,1\n")


@pytest.mark.slow
def test_a_large_matrix_that_packs_well_is_read(tmp_path):
    ring = np.roll(np.eye(4700), 1, axis=0)
    np.savez_compressed(tmp_path / "ring.npz", ring + ring.T)
    keys = {"q": 1, "r": 1, "alpha": 1, "period": 1}
    scenario = lqmesh.make_scenario(tmp_path / "ring.npz", np.zeros(4700), **keys)
    assert len(scenario.network.edges) == 4700
