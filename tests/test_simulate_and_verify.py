"""`simulate` against `run`, and `verify` against honest and doctored recordings."""

import os
import shutil
import signal
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import scipy.linalg

import oracle
from lab import CONFIGS, PAPER, assert_same_runs, eventually, whole
from lqmesh.recording.reader import Recording
from lqmesh.results import verification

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
def test_simulate_agrees_with_run_through_every_kind_of_event(lab, averaging):
    control = f'q = 2\nr = 1\nalpha = 0.01\nperiod = 0.1\naveraging = "{averaging}"'
    scenario = lab.scenario(
        SCRIPT, control=control, run='duration = 60\nspeed = "max"\nheal = true'
    )
    ran, simulated = lab.run(scenario), lab.json("simulate", scenario, "--out", "sim.sqlite")
    assert_same_runs(lab.folder / "run.sqlite", lab.folder / "sim.sqlite")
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
        {e[:3] for e in lab.events(*kinds, recording=name) if e.period}
        for name in ("run.sqlite", "sim.sqlite")
    ]
    assert changes[0] == changes[1]
    for name in "run.sqlite", "sim.sqlite":
        found = lab.json("verify", name)
        assert (found["ok"], found["gaps"], found["unchecked_steps"]) == (True, [], 0)


def test_a_runs_realized_cost_is_the_predicted_one(lab):
    costs = lab.run(CONFIGS / "paper-slow.toml", "--duration", 1000)["costs"]
    assert costs == pytest.approx({"neighborhood": 35.441960668, "edge": 463.844419318}, abs=1e-8)


def test_the_centralized_law_realizes_its_optimal_cost_and_can_be_overlaid(lab):
    summary = lab.json("simulate", PAPER, "--centralized", "edge", "--out", "central.sqlite")
    laplacian = 2 * np.eye(6) - oracle.adjacency(6, oracle.RING)
    expected = scipy.linalg.expm(-1.573591584939 * laplacian) @ oracle.X0
    np.testing.assert_allclose(
        whole(lab.folder / "central.sqlite").states[10, :, 0], expected, atol=1e-11
    )
    assert summary["costs"]["edge"] == pytest.approx(44.060564378289, abs=1e-8)
    lab("simulate", PAPER, "--out", "local.sqlite")
    lab("plot", "local.sqlite", "central.sqlite", "-o", "both.svg")
    assert "central" in (lab.folder / "both.svg").read_text()
    assert "fixed graph" in lab.refuses(
        "simulate", CONFIGS / "plug-and-play.toml", "--centralized", "edge"
    )
    assert "needs an end" in lab.refuses("simulate", CONFIGS / "live.toml")


def doctored(path, agent_id, period, column="states"):
    copy = shutil.copy(path, path.with_name("doctored.sqlite"))
    with closing(sqlite3.connect(copy)) as connection, connection:
        [(row, first, data)] = connection.execute(
            f"SELECT blocks.rowid, first_period, {column} FROM blocks JOIN agents USING (incarnation) "
            "WHERE id = ? AND ? - first_period BETWEEN 0 AND row_count - 1",
            (agent_id, period),
        )
        values = np.frombuffer(data).copy()
        values[period - first] += 1e-6
        connection.execute(
            f"UPDATE blocks SET {column} = ? WHERE rowid = ?", (values.tobytes(), row)
        )
    return copy


def test_verify_passes_loss_and_kills_and_fails_one_changed_number(lab, monkeypatch):
    script = "[[events]]\nat = 2\nkill = 3\n[[events]]\nat = 3\npause = 5\nduration = 20\n[faults]\nloss = 0.3\ndelay = 0.01"
    summary = lab.run(lab.scenario(script, run="duration = 30\nspeed = 10\ntimeout = 1"))
    assert summary["held_samples"] > 100
    assert lab.events("skipped")
    found = lab.json("verify", "run.sqlite")
    assert (found["ok"], found["gaps"], found["unchecked_steps"]) == (True, [], 0)
    assert found["largest_residual"] < 1e-14
    path = lab.folder / "run.sqlite"
    assert "agent 2, period 57" in lab("verify", doctored(path, "2", 57), status=1).stdout
    monkeypatch.setattr(verification, "WINDOW_VALUES", 8 * 6 * 7)  # so that faults straddle windows
    with Recording(path) as recording:
        assert verification.verify(recording).steps == found["steps"]
    resumed = lab.events("skipped")[0].detail["to"]
    for case in ("1", 0), ("1", 7), ("6", 300), ("3", 19), ("5", resumed), ("4", 100, "refs"):
        with Recording(doctored(path, *case)) as recording:
            failure = verification.verify(recording).failure
        assert (failure["agent"], failure["period"]) == case[:2]


def test_verify_reports_what_a_sigkill_or_an_editor_took(lab):
    lab("up", CONFIGS / "live.toml", "--speed", "max", "--out", "run.sqlite")
    eventually(lambda: lab.recorded_periods() > 2000)
    os.kill(lab.agents()["3"]["pid"], signal.SIGKILL)
    eventually(lambda: lab.events("evicted"))
    lab("down")
    with closing(sqlite3.connect(lab.folder / "run.sqlite")) as connection, connection:
        [(first, count)] = connection.execute(
            "DELETE FROM blocks WHERE rowid = (SELECT blocks.rowid FROM blocks JOIN agents USING (incarnation) "
            "WHERE id = '6' ORDER BY first_period LIMIT 1 OFFSET 1) RETURNING first_period, row_count"
        )
    found = lab.json("verify", "run.sqlite")
    assert found["ok"]
    assert {
        "agent": "6",
        "first_period": first,
        "last_period": first + count - 1,
        "what": "its rows are missing",
    } in found["gaps"]
    assert {"1", "3", "5"} <= {gap["agent"] for gap in found["gaps"]}
