"""State files as people save them."""

import pytest

from lqmesh.loading.scenario_file import load_scenario
from lqmesh_agent.errors import InputError
from sandbox import PAPER
from saved_files import CITIES, load, states


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(encoding, newline, tmp_path):
    def saved(content):
        return content.replace("\n", newline).encode(encoding)

    scenario = load(saved("Zürich\tNew York\nNew York\t007\n"))
    assert scenario.network.ids == CITIES
    assert any("Windows-1252" in warning for warning in scenario.notes.warnings) == (
        encoding == "cp1252"
    )
    assert states(saved("Id;X\n007;1.250,5\nZürich;−1,5\nNew York;2\n".replace("−", "-"))) == [
        [-1.5],
        [2],
        [1250.5],
    ]
    (tmp_path / "paper.toml").write_bytes(
        saved("# Zürich\n" + PAPER.read_text().replace("[run]", "[Run]"))
    )
    assert load_scenario(tmp_path / "paper.toml").resolved() == load_scenario(PAPER).resolved()


@pytest.mark.parametrize(
    ("content", "keys", "expected"),
    [
        ("y,x\n2,1\n4,3\n6,5\n", {}, [[1, 2], [3, 4], [5, 6]]),
        ("1.5\n-2\n3e2\n", {}, [[1.5], [-2], [300]]),
        ("1,5\n-2\n3\n", {}, [[1.5], [-2], [3]]),
        ("x0 = [1.5 -2 300];", {}, [[1.5], [-2], [300]]),
        ("007,New York,Zürich\n3,2,1\n", {}, [[1], [2], [3]]),
        ("Start positions\nx,y\n1,2\n3,4\n5,6\n", {}, [[1, 2], [3, 4], [5, 6]]),
        (",0,1\n0,1.0,2.0\n1,3.0,4.0\n2,5.0,6.0\n", {}, [[1, 2], [3, 4], [5, 6]]),
        ("x,note,agent\n3,c,007\n1,a,Zürich\n2,b,New York\n", {}, [[1], [2], [3]]),
        (
            "mass,who,x\n9,007,3\n9,Zürich,1\n9,New York,2\n",
            {"columns": ["Who", "x"]},
            [[1], [2], [3]],
        ),
        ("3 30\n1 10\n2 20\n", {"nodes": ["1", "2", "3"]}, [[10], [20], [30]]),
        ("x y\n3 30\n1 10\n2 20\n", {"nodes": ["1", "2", "3"]}, [[3, 30], [1, 10], [2, 20]]),
        ("4,5\n6,25\n7,5\n", {"decimal": ","}, [[4.5], [6.25], [7.5]]),
        ('{"007": 3, "Zürich": 1, "New York": 2}', {}, [[1], [2], [3]]),
    ],
)
def test_state_files(content, keys, expected):
    assert states(content, **keys) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("4,5\n6,25\n7,5\n", "set decimal"),
        ('x\n"1,250"\n2\n3\n', "decimals or thousands"),
        ("nan\n2\n3\n", "line 1: 'nan' is not a finite number"),
        ("Zürich,oops\n007,2\nNew York,3\n", "line 1: 'oops'"),
        ("id,x\nZürich,1\n007,\nNew York,3\n", "line 3 has nothing in column 2"),
        ("id,x\nZürich,1\nZürich,2\n007,3\n", "line 3 repeats agent 'Zürich'"),
        ("id,x\nZürich,1\nNew York,2\n7,3\n", "there is no agent '7'"),
        ("1\n2\n", "has 2 states, but the graph has 3 agents"),
        ("", "holds no data"),
    ],
)
def test_faulty_state_files_are_refused(content, message):
    with pytest.raises(InputError, match=r"data\.csv") as refusal:
        states(content)
    assert message in str(refusal.value)
