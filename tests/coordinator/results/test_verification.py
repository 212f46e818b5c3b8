"""`verify` against honest and doctored recordings."""

import os
import shutil
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import lqmesh
from lqmesh.recording.format import Block
from lqmesh.recording.reader import Recording
from lqmesh.recording.writer import Writer
from lqmesh.results import verification
from sandbox import CONFIGS, eventually, whole


def doctored(path, agent_id, period, column="states", by=1e-6):
    copy = shutil.copy(path, path.with_name("doctored.sqlite"))
    with closing(sqlite3.connect(copy)) as connection, connection:
        [(row, first, count, data)] = connection.execute(
            f"SELECT blocks.rowid, first_period, row_count, {column} FROM blocks JOIN agents USING (incarnation) "
            "WHERE id = ? AND ? - first_period BETWEEN 0 AND row_count - 1",
            (agent_id, period),
        )
        values = np.frombuffer(data).reshape(count, -1).copy()
        values[period - first, -1] += by
        connection.execute(
            f"UPDATE blocks SET {column} = ? WHERE rowid = ?", (values.tobytes(), row)
        )
    return copy


def test_verify_passes_loss_and_kills_and_fails_one_changed_number(sandbox, monkeypatch):
    script = "[[events]]\nat = 2\nkill = 3\n[[events]]\nat = 3\npause = 5\nduration = 20\n[faults]\nloss = 0.3\ndelay = 0.01"
    summary = sandbox.run(sandbox.scenario(script, run="duration = 30\nspeed = 10\ntimeout = 1"))
    assert summary["held_samples"] > 100
    assert sandbox.events("skipped")
    found = sandbox.json("verify", "run.sqlite")
    assert (found["ok"], found["gaps"], found["unchecked_steps"]) == (True, [], 0)
    assert found["largest_residual"] < 1e-14
    path = sandbox.folder / "run.sqlite"
    assert "agent 2, period 57" in sandbox("verify", doctored(path, "2", 57), status=1).stdout
    monkeypatch.setattr(verification, "WINDOW_VALUES", 8 * 6 * 7)  # so that faults straddle windows
    with Recording(path) as recording:
        assert verification.verify(recording).steps == found["steps"]
    resumed = sandbox.events("skipped")[0].detail["to"]
    for case in ("1", 0), ("1", 7), ("6", 300), ("3", 19), ("5", resumed), ("4", 100, "refs"):
        with Recording(doctored(path, *case)) as recording:
            failure = verification.verify(recording).failure
        assert (failure["agent"], failure["period"]) == case[:2]


def test_verify_reports_what_an_editor_took_and_nothing_else(sandbox):
    sandbox("up", CONFIGS / "live.toml", "--speed", "max", "--out", "run.sqlite")
    eventually(lambda: sandbox.recorded_steps() > 2000)
    os.kill(sandbox.agents()["3"]["pid"], signal.SIGKILL)
    eventually(lambda: sandbox.events("evicted"))
    sandbox("down")
    with closing(sqlite3.connect(sandbox.folder / "run.sqlite")) as connection, connection:
        [(first, count)] = connection.execute(
            "DELETE FROM blocks WHERE rowid = (SELECT blocks.rowid FROM blocks JOIN agents USING (incarnation) "
            "WHERE id = '6' ORDER BY first_period LIMIT 1 OFFSET 1) RETURNING first_period, row_count"
        )
    found = sandbox.json("verify", "run.sqlite")
    assert found["ok"]
    gap = {"agent": "6", "first_period": first, "last_period": first + count - 1}
    assert found["gaps"] == [gap | {"what": "its rows are missing", "end_known": True}]
    assert (found["recording_complete"], found["unchecked_steps"]) == (False, 2 * count)


def simulated(tmp_path, name, **overrides):
    scenario = lqmesh.load_scenario(CONFIGS / f"{name}.toml", {"run.duration": 2} | overrides)
    return Path(lqmesh.simulate(scenario, tmp_path / "run.sqlite").recording)


@pytest.mark.parametrize("scale", [1.0, 1e6])
@pytest.mark.parametrize("column", ["states", "refs"])
def test_the_tolerance_is_a_ten_billionth_of_the_state(tmp_path, scale, column):
    path = simulated(tmp_path, "paper", **{"states.values": [scale] * 6})
    assert lqmesh.verify(doctored(path, "2", 9, column, 5e-11 * scale)).ok
    found = lqmesh.verify(doctored(path, "2", 9, column, 2e-10 * scale))
    assert (found.ok, found.failure["agent"], found.failure["period"]) == (False, "2", 9)
    assert found.failure["residual"] == pytest.approx(2e-10 * scale, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "agent", "step", "column", "what"),
    [
        ("paper", "1", 0, "states", "its first state is not the scenario's"),
        ("paper", "1", 20, "states", "its state does not follow"),
        ("sensors", "3", 2, "refs", "does not follow from its samples"),
        ("platoon", "car2", 5, "states", "its state does not follow"),
        ("platoon", "lead", 5, "refs", "does not follow from its samples"),
        ("rendezvous", "2", 7, "extras", "its heading does not follow"),
        ("own-law", "3", 4, "refs", "does not follow from its samples"),
        ("own-law", "3", 4, "states", "its state does not follow"),
    ],
)
def test_each_kind_of_number_is_checked(tmp_path, name, agent, step, column, what):
    path = simulated(tmp_path, name)
    honest = lqmesh.verify(path, load_laws=True)
    assert (honest.ok, honest.unchecked_steps, honest.gaps) == (True, 0, [])
    failure = lqmesh.verify(doctored(path, agent, step, column), load_laws=True).failure
    assert (failure["agent"], failure["period"]) == (agent, step)
    assert what in failure["what"]


def with_a_skip(tmp_path, jump):
    """Return a recording in which the one agent skips from period 5 to 9, and moves by `jump`."""
    keys = {"q": 1, "r": 1, "alpha": 1, "period": 1, "duration": 12}
    scenario = lqmesh.make_scenario({"kind": "path", "size": 1}, [1.0], **keys)
    path = lqmesh.simulate(scenario, tmp_path / "run.sqlite", force=True).recording
    with closing(sqlite3.connect(path)) as connection, connection:
        [block] = [Block(*row) for row in connection.execute("SELECT * FROM blocks")]
        connection.execute("DELETE FROM blocks")
    with closing(Writer(Path(path))) as writer:
        writer.add_event(5, 1, "skipped", {"to": 9})
        for first, count, value in (0, 5, 1.0), (9, 4, 1.0 + jump):
            data = np.full(count, value).tobytes()
            writer.add_block(
                block._replace(first_step=first, row_count=count, states=data, refs=data)
            )
    return path


@pytest.mark.parametrize("window_rows", [3, 100])
def test_a_skip_must_keep_the_state(tmp_path, monkeypatch, window_rows):
    monkeypatch.setattr(verification, "WINDOW_VALUES", 8 * window_rows)
    honest = lqmesh.verify(with_a_skip(tmp_path, 5e-11))
    assert (honest.ok, honest.gaps) == (True, [])
    failure = lqmesh.verify(with_a_skip(tmp_path, 2e-10)).failure
    assert (failure["period"], failure["what"]) == (9, "its state changed in a skip")


def test_a_stale_sample_is_taken_from_an_earlier_window(tmp_path, monkeypatch):
    monkeypatch.setattr(verification, "WINDOW_VALUES", 8 * 6 * 4)
    path = simulated(tmp_path, "paper")
    x = whole(path).states[..., 0]
    with closing(Writer(path)) as writer:
        writer.add_stale([(9, 1, 2, 2)])
    failure = lqmesh.verify(path).failure
    assert (failure["agent"], failure["period"]) == ("1", 9)
    assert failure["residual"] == pytest.approx(abs(x[9, 1] - x[2, 1]) / 3, abs=1e-14)


def test_a_recorded_law_is_not_run_unless_that_is_asked_for(tmp_path):
    (law := tmp_path / "law.py").write_text("def stay(now):\n    return now.x\n")
    path = simulated(tmp_path, "paper", **{"control.law": f"{law}:stay"})
    law.write_text("raise SystemExit('it was run')")
    with Recording(path) as recording:
        for found in lqmesh.verify(path), verification.verify(recording):
            assert (found.ok, found.steps, found.unchecked_steps) == (True, 0, 120)
    assert dict(found.in_words())["verified"] == "in part, 0 steps"


def test_the_first_failure_is_named_and_rows_without_numbers_are_a_gap(tmp_path, monkeypatch):
    monkeypatch.setattr(verification, "WINDOW_VALUES", 8 * 6 * 4)
    path = simulated(tmp_path, "paper")
    twice = shutil.move(doctored(path, "2", 15), tmp_path / "twice.sqlite")
    found = lqmesh.verify(doctored(Path(twice), "5", 6))
    assert dict(found.in_words())["first failure"].startswith("agent 5, period 6: its state")
    found = lqmesh.verify(doctored(path, "2", 6, by=np.nan))
    assert (found.recording_complete, dict(found.in_words())["gap"]) == (
        False,
        "agent 2, periods 6 to 6: its rows hold no numbers",
    )


def test_a_later_holder_of_an_id_may_begin_at_period_0_with_another_state(tmp_path):
    path = simulated(tmp_path, "paper")
    with Recording(path) as recording, closing(Writer(path)) as writer:
        writer.add_agents([recording.agents()[0]._replace(incarnation=99)])
        state = np.full(2, 7.0).tobytes()
        writer.add_block(Block(0, 99, 2, "[]", state, state, b"", b"", ""))
    assert lqmesh.verify(path).ok
    assert lqmesh.verify(doctored(path, "2", 0)).failure["agent"] == "2"
