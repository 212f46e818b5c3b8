"""`lqmesh run` against the mathematics."""

import os
import pty
import time

import networkx as nx
import numpy as np
import pytest
import scipy.io

import oracle
from oracle import RING, STAR, X0
from sandbox import CONFIGS, PAPER, public_data


def assert_follows(states, expected):
    np.testing.assert_allclose(states, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "period", "periods", "settled"), [("paper", 0.1, 300, 184), ("paper-slow", 10, 30, 21)]
)
def test_the_papers_simulations(sandbox, name, period, periods, settled):
    summary = sandbox.run(CONFIGS / f"{name}.toml", "--check")
    expected = oracle.trajectory(X0, RING, periods, period)
    assert_follows(sandbox.states(), expected)
    assert_follows(list(summary["final"].values()), expected[-1])
    assert summary["gain"] == pytest.approx(-1.404248917270, abs=1e-12)
    assert summary["consensus_value"] == pytest.approx(2 / 3, abs=1e-12)
    assert summary["consensus_time"] == pytest.approx(settled * period)
    assert summary["disagreement"] == pytest.approx(np.ptp(expected[-1]), abs=1e-12)
    counts = [summary[key] for key in ("agents", "periods", "exact", "held_samples", "evictions")]
    assert counts == [6, periods, True, 0, 0]


def test_reference_states_at_period_ten(sandbox):
    final = sandbox.run(PAPER, "--duration", 1, "--check", status=3)["final"]
    expected = [1.504367039082, 1.026809943162, -0.366770547928]
    expected += [-0.743987011236, 0.715775751234, 1.863804825686]
    assert_follows(list(final.values()), expected)


def test_a_star_agrees_on_the_mean_weighted_by_degree(sandbox):
    summary = sandbox.run(sandbox.scenario(graph='kind = "star"\nsize = 6'), "--duration", 50)
    assert_follows(sandbox.states(), oracle.trajectory(X0, STAR, 500))
    assert summary["consensus_value"] == pytest.approx(0.75, abs=1e-12)


def test_the_gain_is_the_riccati_equations_for_r_other_than_one(sandbox):
    summary = sandbox.run(sandbox.scenario(control="q = 2\nr = 4\nalpha = 0.5\nperiod = 0.1"))
    assert summary["gain"] == pytest.approx(-0.366025403784, abs=1e-12)
    assert_follows(sandbox.states(), oracle.trajectory(X0, RING, 300, r=4, alpha=0.5))


@pytest.mark.parametrize(
    ("name", "size", "edges"), [("Abilene.graphml", 11, 14), ("karate.mtx", 34, 78)]
)
def test_real_networks(sandbox, name, size, edges):
    path = public_data(f"graphs/{name}")
    graph = (
        nx.read_graphml(path) if size == 11 else nx.from_scipy_sparse_array(scipy.io.mmread(path))
    )
    graph = nx.convert_node_labels_to_integers(graph)
    assert (len(graph), graph.size()) == (size, edges)
    sandbox.run(
        sandbox.scenario(
            graph=f'file = "{path}"', states="random = { low = -1, high = 1, seed = 7 }"
        )
    )
    x0 = np.random.default_rng(7).uniform(-1, 1, size)
    assert_follows(sandbox.states(), oracle.trajectory(x0, list(graph.edges()), 300))


def test_lockstep_is_the_same_bit_for_bit_over_ipc_and_tcp(sandbox):
    exports = set()
    for transport in "ipc", "ipc", "tcp":
        sandbox.run(
            sandbox.scenario(run=f'duration = 30\nspeed = "max"\ntransport = "{transport}"')
        )
        exports.add(sandbox.export())
    assert len(exports) == 1


@pytest.mark.punctual
def test_real_time_takes_its_time_and_equals_lockstep(sandbox):
    scenario = sandbox.scenario(run="duration = 3\nwait = 0.9")
    began = time.monotonic()
    paced = sandbox.run(scenario, "--period", 0.5, out="paced.sqlite")
    assert time.monotonic() - began > paced["run_seconds"] > 2.99
    sandbox.run(scenario, "--period", 0.5, "--speed", "max")
    assert paced["exact"]
    assert sandbox.export("paced.sqlite") == sandbox.export()


def test_short_runs_lose_no_first_or_last_sample_and_never_cross(sandbox):
    """Forty runs, four at a time, so that each also runs beside other clusters."""
    from lqmesh.recording.reader import Recording

    scenarios = [
        sandbox.scenario(name=f"{i}.toml", states=f"values = {[x + i for x in X0]}")
        for i in range(4)
    ]
    for _ in range(10):
        runs = [
            sandbox.start("run", path, "--duration", 0.3, "--out", f"{i}.sqlite", "--force")
            for i, path in enumerate(scenarios)
        ]
        for i, process in enumerate(runs):
            sandbox.finish(process)
            with Recording(sandbox.folder / f"{i}.sqlite") as recording:
                assert recording.extent() == range(4)
                assert_follows(
                    recording.window(0, 4).states[..., 0], oracle.trajectory(X0, RING, 3) + i
                )


def test_a_sound_run_drops_no_message(sandbox):
    sandbox.run(
        sandbox.scenario(graph='kind = "ring"\nsize = 40', states="random = {}"), "--duration", 1
    )
    counts = [event.detail["counts"] for event in sandbox.events("finished")]
    assert counts == [{}] * 40


def test_without_an_observer_the_summary_has_the_final_states(sandbox):
    summary = sandbox.json("run", PAPER, "--no-observer")
    assert_follows(list(summary["final"].values()), oracle.trajectory(X0, RING, 300)[-1])
    assert list(sandbox.folder.iterdir()) == []
    assert "6: 0.666" in sandbox("run", PAPER, "--no-observer").stdout


def test_an_agent_with_no_neighbors_holds_its_state(sandbox):
    graph = 'nodes = ["a", "b", "c"]\nedges = [["a", "b"]]'
    summary = sandbox.run(sandbox.scenario(graph=graph, states="values = { c = 9, a = 1, b = 2 }"))
    assert_follows(sandbox.states(), oracle.trajectory([1, 2, 9], [(0, 1)], 300))
    assert [(part["agents"], part["consensus"]) for part in summary["parts"]] == [
        (["a", "b"], True),
        (["c"], True),
    ]
    assert not summary["consensus"]


def test_a_terminal_gets_a_progress_bar_and_a_summary(sandbox):
    ours, theirs = pty.openpty()
    sandbox.env["TERM"] = "xterm"
    process = sandbox.start("run", PAPER, "--speed", 30, stderr=theirs)
    os.close(theirs)
    seen = b""
    with pytest.raises(OSError, match="Input/output"):  # noqa: PT012
        while True:
            seen += os.read(ours, 4096)
    os.close(ours)
    summary = process.stdout.read()
    assert b"/300" in seen
    for line in "gain", "agreed value", "exact", "runs/paper-":
        assert line in summary


def test_init_writes_a_scenario_that_runs(sandbox):
    sandbox("init")
    assert sandbox.run("scenario.toml")["consensus"]
    assert "--force" in sandbox.refuses("init")
