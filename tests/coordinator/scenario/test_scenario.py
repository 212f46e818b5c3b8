"""Scenario files: what they mean, and how bad ones are refused."""

import json

import msgpack
import networkx as nx
import pytest

from lqmesh.hosts.placement import place
from lqmesh.loading.scenario_file import load_scenario, resolve
from lqmesh.network.graph import connected_parts
from lqmesh.scenario.plan import agent_configs
from lqmesh_agent.config import boundary
from lqmesh_agent.errors import InputError
from sandbox import PAPER


def control(**changes):
    keys = {"q": 2, "r": 1, "alpha": 0.01, "period": 0.1} | changes
    return {"control": "\n".join(f"{key} = {value}" for key, value in keys.items() if value != "")}


def event(text, at=1):
    return {"extra": f"[[events]]\nat = {at}\n{text}"}


BAD = [
    (control(alpha="", alhpa=1), "unknown key control.alhpa; did you mean 'alpha'?"),
    (control(alpha=""), "control.alpha is missing"),
    (control(speed=1), "speed belongs under [run]"),
    (control(q='"2"'), "control.q must be a number"),
    *[
        (control(**{key: value}), f"control.{key} must be")
        for key in ("q", "r", "alpha", "period")
        for value in (0, -1, "nan", "inf", "true")
    ],
    ({"run": 'speed = "fast"'}, 'run.speed must be a positive number, or "max"'),
    ({"extra": "[grahp]"}, "did you mean 'graph'?"),
    ({"extra": "[agents.1]\nalpah = 1"}, "agents.1.alpah; did you mean 'alpha'?"),
    ({"extra": "[agents.9]\nq = 1"}, "there is no agent '9'"),
    ({"extra": "oops"}, "not valid TOML"),
    ({"states": "values = [1, 2, nan, 4, 5, 6]"}, "states.values[3] must be finite"),
    ({"states": "values = [1, 2, 3]"}, "has 3 states, but the graph has 6 agents"),
    ({"states": "values = [1, 2, 3, 4, 5, [6, 7]]"}, "states.values[6] has 2 coordinate(s)"),
    ({"states": "values = { 1 = 0.5 }"}, "no state for agent '2'"),
    ({"states": ""}, "states needs exactly one of"),
    ({"graph": "size = 6\nedges = [[1, 2], [2, 7]]"}, "graph.edges[2]: there is no agent '7'"),
    ({"graph": 'edges = [["a", "c"]]', "states": "values = { a = 1, b = 2 }"}, "no agent 'c'"),
    ({"graph": "edges = [[1, 2, 3, 4]]"}, "graph.edges[1] must have 2 items"),
    ({"graph": 'kind = "rnig"\nsize = 6'}, "graph.kind must be 'ring'"),
    ({"graph": 'kind = "ring"\nsize = 6\nseed = 1'}, "graph.seed has no meaning"),
    ({"graph": 'kind = "complete"\nsize = 100000'}, "lower graph.size"),
    ({"graph": 'file = "absent.graphml"'}, "absent.graphml"),
    (event("kill = 9"), "events[1].kill at t = 1: there is no agent '9'"),
    (event("kill = 1\nleave = 2"), "it has kill and leave"),
    (event("spawn = 1\nstate = 0"), "agent '1' is alive then"),
    (event("spawn = 7"), "events[1].state is missing"),
    (event("link = [1, 2]"), "already linked"),
    (event("unlink = [1, 3]"), "not linked"),
    (event("pause = 1"), "events[1].duration is missing"),
    (event("kill = 1", at=-1), "events[1].at must be at least 0"),
    ({"extra": "[faults]\nloss = 1.5"}, "faults.loss must be less than 1"),
    ({"extra": "[[faults.links]]\nbetween = [1, 8]"}, "there is no agent '8'"),
]


@pytest.mark.parametrize(("tables", "message"), BAD)
def test_bad_input_names_the_file_and_the_key(files, tables, message):
    with pytest.raises(InputError, match=r"scenario\.toml") as refusal:
        load_scenario(files.scenario(**tables))
    assert message in str(refusal.value)


def test_the_command_refuses_before_it_starts_or_destroys_anything(sandbox):
    precious = sandbox.folder / "old.sqlite"
    precious.write_text("precious")
    assert "alhpa" in sandbox.refuses(
        "run", sandbox.scenario(**BAD[0][0]), "--out", precious, "--force"
    )
    assert "--force" in sandbox.refuses("run", PAPER, "--out", precious)
    assert precious.read_text() == "precious"
    assert "absent.toml" in sandbox.refuses("run", "absent.toml")
    assert "cannot write" in sandbox.refuses("run", PAPER, "--out", "no/such/folder.sqlite")
    assert "cannot write" in sandbox.refuses("run", PAPER, "--out", ".")
    assert "control.period" in sandbox.refuses("run", PAPER, "--period", "nan")
    assert "run.speed" in sandbox.refuses("run", PAPER, "--speed", "0")


@pytest.mark.parametrize(
    ("time", "period", "expected"),
    [(0.3, 0.1, 3), (1.1, 0.1, 11), (0.07, 0.01, 7), (0.31, 0.1, 4), (0, 1, 0), (1e-9, 1, 1)],
)
def test_ceilings_forgive_round_off(time, period, expected):
    assert boundary(time, period) == expected


def graph_of(sandbox, text):
    network = load_scenario(sandbox.scenario(graph=text, states="random = {}")).network
    graph = nx.empty_graph(len(network.ids))
    graph.add_edges_from(network.edges.tolist())
    return graph


@pytest.mark.parametrize(
    ("kind", "size", "expected"),
    [
        ("ring", 6, nx.cycle_graph(6)),
        ("ring", 2, nx.path_graph(2)),
        ("ring", 1, nx.path_graph(1)),
        ("path", 5, nx.path_graph(5)),
        ("star", 5, nx.star_graph(4)),
        ("complete", 5, nx.complete_graph(5)),
        ("grid", 12, nx.grid_2d_graph(3, 4)),
    ],
)
def test_generated_graphs(sandbox, kind, size, expected):
    assert nx.is_isomorphic(graph_of(sandbox, f'kind = "{kind}"\nsize = {size}'), expected)


@pytest.mark.parametrize("kind", ["tree", "random", "regular", "small-world", "scale-free"])
def test_random_graphs_follow_their_seed(sandbox, kind):
    one, again, other = (
        graph_of(sandbox, f'kind = "{kind}"\nsize = 30\nseed = {s}') for s in (1, 1, 2)
    )
    assert one.edges == again.edges != other.edges


def test_numbers_and_text_are_one_id_and_listed_states_follow_their_order(files):
    scenario = load_scenario(
        files.scenario(graph='edges = [[10, "2"], [2, 1]]', states="values = [5, 6, 7]")
    )
    assert scenario.network.ids == ["1", "2", "10"]
    assert scenario.network.edges.tolist() == [[0, 1], [1, 2]]


def test_a_resolved_scenario_means_the_same(files):

    extra = event("spawn = 7\nstate = 1\nneighbors = [1]")["extra"] + "\n[faults]\nloss = 0.1"
    scenario = load_scenario(files.scenario(extra, states="random = { seed = 3 }"))
    tables = json.loads(json.dumps(scenario.resolved()))
    assert resolve(tables, "again", files.folder).resolved() == scenario.resolved()


@pytest.mark.parametrize(
    ("kind", "size", "cut"), [("ring", 12, 3), ("path", 12, 2), ("grid", 36, 20)]
)
def test_placement_is_even_and_keeps_neighbors_together(files, kind, size, cut):
    scenario = load_scenario(
        files.scenario(graph=f'kind = "{kind}"\nsize = {size}', states="random = {}")
    )
    # A random placement would cut two thirds of the edges: 8, 7 and 40.
    hosts = place(scenario, ["a", "b", "c"])
    assert [hosts.count(name) for name in "abc"] == [size // 3] * 3
    assert sum(hosts[i] != hosts[j] for i, j in scenario.network.edges) <= cut


@pytest.mark.parametrize("size", [50, 30_000])
def test_connected_parts_small_and_large(size):
    graph = nx.gnm_random_graph(size, size, seed=1)
    parts = connected_parts(size, list(graph.edges))
    assert set(map(frozenset, parts)) == set(map(frozenset, nx.connected_components(graph)))
    assert len(parts[0]) == max(map(len, parts))


def test_an_agent_is_told_the_same_whatever_lies_beyond_its_neighbors(files):
    def told(size, states):
        scenario = files.scenario(
            graph=f'kind = "path"\nsize = {size}', states=f"values = {states}"
        )
        addresses = {i: f"ipc://{i}" for i in range(size)}
        return msgpack.packb(agent_configs(load_scenario(scenario), "run", addresses)[1].to_plain())

    assert told(3, [7, 1.5, 8]) == told(50, [-3, 1.5, *range(48)])
    config = msgpack.unpackb(told(3, [7, 1.5, 8]))
    assert [neighbor["address"] for neighbor in config["neighbors"]] == ["ipc://0", "ipc://2"]
    assert "gain" not in str(config)
