"""Weighted, directed and switching graphs and the channel, against independent values."""

import json
import os
import re
import signal

import networkx as nx
import numpy as np
import pytest

import lqmesh
import oracle
from oracle import X0
from sandbox import CONFIGS, PAPER, assert_same_runs, eventually, public_data

WEIGHTS = {"q": 2, "r": 1, "alpha": 0.01, "period": 0.1}
RING = 'kind = "ring"\nsize = 6'
ARCS = [[i, i % 6 + 1] for i in range(1, 7)]
PHASES = (
    "[[graph.phases]]\nduration = 0.5\nedges = [[1, 2], [3, 4], [5, 6]]\n"
    "[[graph.phases]]\nduration = 0.3\nedges = [[2, 3], [4, 5], [6, 1]]"
)
# The graph, the channel, the agreed value, the contraction, the steps, and x₁ at step 10.
TABLE = {
    "directed ring": (RING + "\ndirected = true", "", 2 / 3, 0.968909407755, 263, 1.644122153624),
    "with a chord": (f"edges = {[*ARCS, [1, 4, 2.5]]}\ndirected = true", "", 0.949152542373, 0.940436297074, 148, 1.651525000758),
    "directed path": ('kind = "path"\nsize = 6\ndirected = true', "", 1, 0.934494465370, 170, 1),
    "weighted ring": (f"edges = {[[*arc, arc[0]] for arc in ARCS]}", "", 5 / 6, 0.960023830456, 198, 1.713701123088),
    "delay 0.1": (RING, "delay = 0.1", 2 / 3, None, 193, 1.555698903370),
    "delay 0.3": (RING, "delay = 0.3", 2 / 3, None, 211, 1.662246779480),
    "delay 1": (RING, "delay = 1", 2 / 3, None, 279, 1.898579767572),
    "delayed star": ('kind = "star"\nsize = 6', "delay = 0.3", 0.759860177097, None, 126, 0.769485505285),
    "phases": (PHASES, "", 2 / 3, None, 263, 1.437318391335),
    "range": ('kind = "complete"\nsize = 6', "range = 1.5", None, None, None, 1.438916744011),
}  # fmt: skip
RANDOM = "[channel]\ndelay = [0, 0.3]\nloss = 0.3\nnoise = 0.05\nseed = 4\n"


def write(files, name):
    graph, channel, *_ = TABLE[name]
    extra = f"[channel]\n{channel}" if channel else ""
    return files.scenario(extra, graph=graph, run='duration = 120\nspeed = "max"')


@pytest.mark.parametrize("name", TABLE)
def test_the_reference_values_are_run_simulated_and_verified(sandbox, name):
    path, (_, _, value, _, steps, tenth) = write(sandbox, name), TABLE[name]
    simulated = lqmesh.simulate(lqmesh.load_scenario(path), sandbox.folder / "sim.sqlite")
    ran = sandbox.run(path)
    assert ran["costs"] == pytest.approx(simulated.costs, rel=1e-9)
    for summary, file in (ran, "run.sqlite"), (vars(simulated), "sim.sqlite"):
        run, found = lqmesh.read(sandbox.folder / file), lqmesh.verify(sandbox.folder / file)
        assert (summary["exact"], found.ok, found.steps) == (True, True, 7200)
        assert run.x[10, 0, 0] == pytest.approx(tenth, abs=1e-9)
        assert summary["consensus_time"] == (steps and pytest.approx(steps / 10))
        ends = [value] * 6 if value else [1.732334848434] * 2 + [-1.5] * 2 + [1.732334848434] * 2
        assert list(summary["final"].values()) == pytest.approx(ends, abs=1e-9)
        assert len(summary["parts"]) == (1 if value else 2)
        assert any(event.kind == "split" for event in run.events) == (value is None)


@pytest.mark.parametrize("name", TABLE)
def test_the_reference_values_are_predicted(files, name):
    found = lqmesh.analyze(lqmesh.load_scenario(write(files, name)))
    _, _, value, contraction, steps, _ = TABLE[name]
    assert found.periods_to_consensus == steps
    if value is None:
        assert (found.outcome, "range" in found.notes[0]) == (None, True)
        return
    assert found.consensus_value == pytest.approx(value, abs=1e-9)
    assert np.dot(list(found.shares.values()), X0) == pytest.approx(value, abs=1e-9)
    assert (found.costs["edge"].optimal_cost is None) == (name != "weighted ring")
    x = lqmesh.read(
        lqmesh.simulate(
            lqmesh.load_scenario(files.folder / "scenario.toml"), files.folder / "s"
        ).recording
    ).x
    measured = (np.ptp(x[400]) / np.ptp(x[160])) ** (1 / 240)
    assert found.contraction == pytest.approx(
        contraction or measured, abs=1e-9 if contraction else 1e-3
    )


def test_the_weighted_centralized_optimum_is_realized_by_its_law(files):
    scenario = lqmesh.load_scenario(write(files, "weighted ring"))
    found = lqmesh.analyze(scenario)
    assert lqmesh.simulate(scenario, files.folder / "own").costs == pytest.approx(
        {name: cost.protocol_cost for name, cost in found.costs.items()}
    )
    for name, cost in found.costs.items():
        realized = lqmesh.simulate(scenario, files.folder / name, centralized=name).costs[name]
        assert realized == pytest.approx(cost.optimal_cost)


def test_analyze_names_the_groups_that_hear_nobody_else(sandbox):
    graph = "directed = true\nedges = [[1, 2], [2, 1], [2, 3], [4, 3], [3, 5], [5, 6]]"
    found = sandbox.json("analyze", sandbox.scenario(graph=graph))
    assert (found["outcome"], found["roots"]) == ("stay apart", [["1", "2"], ["4"]])
    assert "'1', '2'; '4'" in sandbox("analyze", "scenario.toml").stdout


@pytest.mark.parametrize("delay", [0, 0.3])
def test_linear_plants_on_a_directed_graph_agree_as_predicted(delay):
    states = np.column_stack([X0, np.zeros(6)])
    keys = WEIGHTS | {"plant": "double-integrator", "duration": 100, "channel": {"delay": delay}}
    scenario = lqmesh.make_scenario({"kind": "path", "size": 6, "directed": True}, states, **keys)
    found, played = lqmesh.analyze(scenario), lqmesh.simulate(scenario, record=False)
    assert (found.outcome, played.consensus) == ("agree", True)
    assert found.consensus_value == pytest.approx(played.consensus_value, abs=1e-4)


def test_a_random_channel_repeats_bit_for_bit_under_faults_and_across_hosts(sandbox, two_hosts):
    short = {"run": 'duration = 5\nspeed = "max"'}
    sandbox.run(sandbox.scenario(RANDOM, **short), out="plain.sqlite")
    sandbox.json("simulate", "scenario.toml", "--out", "sim.sqlite")
    assert_same_runs(sandbox.folder / "plain.sqlite", sandbox.folder / "sim.sqlite")
    summary = sandbox.run(sandbox.scenario(RANDOM + two_hosts + "[faults]\nloss = 0.2", **short))
    assert summary["exact"]
    assert sandbox.export() == sandbox.export("plain.sqlite")
    sandbox.run("scenario.toml", "--local", "--set", "channel.seed=5")
    assert sandbox.export() != sandbox.export("plain.sqlite")


def test_a_paced_run_with_late_samples_and_a_channel_verifies(sandbox):
    script = "[faults]\nloss = 0.3\n[[events]]\nat = 2\nkill = 3\n"
    scenario = sandbox.scenario(
        RANDOM + "range = 3\n" + script, graph=PHASES, run="duration = 8\nspeed = 10"
    )
    assert sandbox.run(scenario)["held_samples"]
    found = sandbox.json("verify", "run.sqlite")
    assert (found["ok"], found["unchecked_steps"]) == (True, 0)


@pytest.mark.slow
def test_measured_loss_noise_and_delay_match_their_keys(tmp_path):
    """Agent 2 hears only a leader at x = t, so its reference shows what was delivered."""

    def delivered(**channel):
        leader = {"1": {"waypoints": [{"at": 1e4, "state": 1e4}]}}
        keys = WEIGHTS | {"period": 1, "duration": 4000, "agents": leader, "channel": channel}
        scenario = lqmesh.make_scenario([(1, 2)], [0, 0], **keys)
        run = lqmesh.read(lqmesh.simulate(scenario, tmp_path / "run", force=True).recording)
        return (run.times - (2 * run.a - run.x)[:, 1, 0])[10:-1]

    assert np.mean(delivered(loss=0.3) > 0.5) == pytest.approx(0.3, abs=0.025)
    noise = delivered(noise=0.2)
    assert (noise.mean(), noise.std(), np.mean(abs(noise) < 0.2)) == pytest.approx(
        (0, 0.2, 0.683), abs=0.02
    )
    counts = np.bincount(np.rint(delivered(delay=[1, 3])).astype(int)) / 3990
    assert counts == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3], abs=0.025)


def test_a_source_that_hears_nobody_waits_for_a_stopped_listener(sandbox):
    pair = {"graph": "edges = [[1, 2]]\ndirected = true", "states": "values = [0, 1]"}
    sandbox("up", sandbox.scenario(run='speed = "max"\ntimeout = 60', **pair), "--no-observer")
    os.kill(pid := sandbox.agents()["2"]["pid"], signal.SIGSTOP)
    assert sandbox.agents()["1"]["period"] == sandbox.agents()["1"]["period"]
    os.kill(pid, signal.SIGCONT)
    sandbox("down")


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("13_AdjacencyDirectedWeighted.csv", 'weights = true\narrows = "row-to-column"'),
        ("C-elegans-frontal.txt", ""),
    ],
)
def test_public_directed_graphs_end_where_the_mathematics_says(sandbox, name, keys):
    path = public_data(f"graphs/{name}")
    control, run = "q = 2\nr = 1\nalpha = 0.01\nperiod = 5", 'duration = 1500\nspeed = "max"'
    graph = f'file = "{path}"\ndirected = true\n{keys}'
    scenario = sandbox.scenario(control=control, run=run, graph=graph, states="random = {}")
    loaded = lqmesh.load_scenario(scenario)
    if keys:
        hears = np.loadtxt(
            [line.rpartition('"')[2] for line in path.read_text().splitlines()[1:]]
        ).T
    else:
        read = nx.read_edgelist(path, create_using=nx.DiGraph)
        hears = nx.to_numpy_array(read, loaded.network.ids).T
    np.fill_diagonal(hears, 1)
    decay = np.exp(5 * oracle.gain())
    step = decay * np.eye(len(hears)) + (1 - decay) * hears / hears.sum(axis=1, keepdims=True)
    summary, found = sandbox.run(scenario), lqmesh.analyze(loaded)
    expected = np.linalg.matrix_power(step, 300) @ loaded.states[:, 0]
    assert list(summary["final"].values()) == pytest.approx(expected, abs=1e-11)
    assert (found.outcome == "agree") == summary["consensus"] == (len(found.roots) == 1)
    assert summary["consensus_value"] == pytest.approx(found.consensus_value, abs=1e-6)


def test_commands_take_weights_and_directions(sandbox):
    def hears():
        return {name: agent["hears"] for name, agent in sandbox.agents().items()}

    sandbox("up", CONFIGS / "live.toml", "--speed", 5, "--out", "run.sqlite")
    sandbox("link", 1, 4, "--weight", 2.5, "--directed")
    sandbox("unlink", 2, 1, "--directed")
    sandbox("spawn", 7, "--state", 5, "--hears", 3, "--heard-by", 5, "--weight", 0.5)
    eventually(lambda: "7" in hears()["5"])
    found = hears()
    assert (found["1"], found["4"]["1"], found["7"]) == ({"6": 1}, 2.5, {"3": 0.5})
    assert (found["2"]["1"], found["5"]["7"], "7" in found["3"]) == (1, 0.5, False)
    assert "1 ×2.5" in sandbox("status").stdout
    sandbox("down")
    verified = sandbox.json("verify", "run.sqlite")
    assert (verified["ok"], verified["unchecked_steps"]) == (True, 0)
    sandbox("report", "run.sqlite")
    assert "outside the script" in (sandbox.folder / "run.html").read_text()


def test_agents_files_carry_weights_phases_and_the_channel(sandbox):
    script = (
        "[[channel.links]]\nbetween = [1, 2]\nrange = 0.5\n[[events]]\nat = 1\nlink = [1, 4, 2]"
    )
    run = 'duration = 3\nspeed = "max"\nports = [24340, 24349]'
    scenario = sandbox.scenario(RANDOM + script, graph="directed = true\n" + PHASES, run=run)
    sandbox("split", scenario, "-o", "fleet")
    agents = [
        sandbox.start("agent", path, "--json") for path in sandbox.folder.glob("fleet/*.toml")
    ]
    ends = [json.loads(sandbox.finish(agent).stdout) for agent in agents]
    expected = lqmesh.simulate(lqmesh.load_scenario(scenario), record=False).final
    assert {end["id"]: end["state"] for end in ends} == pytest.approx(expected, abs=1e-12)


def test_networkx_graphs_and_their_files_keep_weights_and_directions(tmp_path):
    graph = nx.DiGraph(
        [("a", "b", {"weight": 2.5}), ("b", "a", {"weight": 0.5}), ("b", "c", {"weight": 3})]
    )
    nx.write_graphml(graph, tmp_path / "g.graphml")
    nx.write_gml(graph, tmp_path / "g.gml")
    nx.write_edgelist(graph, tmp_path / "dicts.txt")
    nx.to_pandas_edgelist(graph).to_csv(tmp_path / "g.csv", index=False)
    nx.to_pandas_adjacency(graph).T.to_csv(tmp_path / "matrix.csv")
    sources = {graph: {}, tmp_path / "g.gml": {"node_id": "label"}, tmp_path / "g.csv": {}}
    sources |= {tmp_path / "g.graphml": {}, tmp_path / "dicts.txt": {}}
    sources[tmp_path / "matrix.csv"] = {"arrows": "column-to-row"}
    for source, keys in sources.items():
        scenario = lqmesh.make_scenario(
            source, [1, 2, 3], weights=True, directed=True, **keys, **WEIGHTS
        )
        assert sorted(scenario.resolved()["graph"]["edges"]) == [
            ["a", "b", 2.5],
            ["b", "a", 0.5],
            ["b", "c", 3],
        ]
    with pytest.raises(lqmesh.InputError, match="arrows = "):
        lqmesh.make_scenario(tmp_path / "matrix.csv", [1, 2, 3], directed=True, **WEIGHTS)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"graph.directed": True, "control.averaging": "metropolis"}, "with directed links"),
        ({"graph.weights": 2, "control.averaging": "metropolis"}, "with weighted"),
        ({"channel.range": 2, "control.averaging": "metropolis"}, "with channel.range"),
        ({"graph.edges": [[1, 2, 0]]}, "graph.edges[1] must have a positive weight"),
        ({"graph.edges": [[1, 2, 1], [2, 1, 2]]}, "has two weights"),
        ({"channel.delay": [2, 1]}, "channel.delay must be"),
        ({"channel.delay": 1e9}, "the limit is"),
        ({"channel.links": [{"between": [1, 9]}]}, "no agent '9'"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(overrides, message):
    with pytest.raises(lqmesh.InputError, match=re.escape(message)):
        lqmesh.load_scenario(PAPER, overrides)


def test_predictions_say_what_they_leave_out_or_take_it_into_account(sandbox):
    assert (
        "input limits are left out"
        in sandbox("sweep", CONFIGS / "rendezvous.toml", "--points", 2).stdout
    )
    sandbox("simulate", CONFIGS / "plug-and-play.toml", "--out", "run.sqlite")
    sandbox("report", "run.sqlite")
    assert "<td>21.7</td><td>21.7</td>" in (sandbox.folder / "run.html").read_text()
