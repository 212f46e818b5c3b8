"""`simulate` against `run`."""

import gc

import numpy as np
import pytest
import scipy.linalg

import oracle
from lqmesh.simulation.simulate import _rare_collections
from sandbox import CONFIGS, PAPER, assert_same_runs, whole

SCRIPT = """
[[events]]
at = 0.3
link = [1, 4]
[[events]]
at = 0.5
kill = 4
[[events]]
at = 0.8
tune = 1
q = 9
[[events]]
at = 1
spawn = 4
state = 7
neighbors = [2, 6]
[[events]]
at = 1.2
leave = 2
[[events]]
at = 1.5
unlink = [5, 6]
"""


@pytest.mark.parametrize("averaging", ["uniform", "metropolis"])
def test_simulate_agrees_with_run_through_every_kind_of_event(sandbox, averaging):
    control = f'q = 2\nr = 1\nalpha = 0.01\nperiod = 0.1\naveraging = "{averaging}"'
    scenario = sandbox.scenario(
        SCRIPT, control=control, run='duration = 60\nspeed = "max"\nheal = true'
    )
    ran, simulated = (
        sandbox.run(scenario),
        sandbox.json("simulate", scenario, "--out", "sim.sqlite"),
    )
    assert_same_runs(sandbox.folder / "run.sqlite", sandbox.folder / "sim.sqlite")
    assert list(ran) == list(simulated)
    for key in (
        "agents",
        "periods",
        "consensus",
        "consensus_time",
        "exact",
        "evictions",
        "final",
        "costs",
    ):
        assert simulated[key] == pytest.approx(ran[key], abs=1e-11), key
    kinds = "joined", "killed", "left", "evicted", "unlinked", "tuned", "consensus"
    changes = [
        {e[:3] for e in sandbox.events(*kinds, recording=name) if e.period}
        for name in ("run.sqlite", "sim.sqlite")
    ]
    assert changes[0] == changes[1]
    for name in "run.sqlite", "sim.sqlite":
        found = sandbox.json("verify", name)
        assert (found["ok"], found["gaps"], found["unchecked_steps"]) == (True, [], 0)


def test_a_runs_realized_cost_is_the_predicted_one(sandbox):
    costs = sandbox.run(CONFIGS / "paper-slow.toml", "--duration", 1000)["costs"]
    assert costs == pytest.approx({"neighborhood": 35.441960668, "edge": 463.844419318}, abs=1e-8)


def test_the_centralized_law_realizes_its_optimal_cost_and_can_be_overlaid(sandbox):
    summary = sandbox.json("simulate", PAPER, "--centralized", "edge", "--out", "central.sqlite")
    laplacian = 2 * np.eye(6) - oracle.adjacency(6, oracle.RING)
    expected = scipy.linalg.expm(-1.573591584939 * laplacian) @ oracle.X0
    np.testing.assert_allclose(
        whole(sandbox.folder / "central.sqlite").states[10, :, 0], expected, atol=1e-11
    )
    assert summary["costs"]["edge"] == pytest.approx(44.060564378289, abs=1e-8)
    sandbox("simulate", PAPER, "--out", "local.sqlite")
    sandbox("plot", "local.sqlite", "central.sqlite", "-o", "both.svg")
    assert "central" in (sandbox.folder / "both.svg").read_text()
    assert "fixed graph" in sandbox.refuses(
        "simulate", CONFIGS / "plug-and-play.toml", "--centralized", "edge"
    )
    assert "needs an end" in sandbox.refuses("simulate", CONFIGS / "live.toml")


def test_simulations_that_overlap_leave_the_garbage_collector_as_it_was():
    usual, first, second = gc.get_threshold(), _rare_collections(), _rare_collections()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)  # two threads may end in the order in which they began
    second.__exit__(None, None, None)
    assert gc.get_threshold() == usual
