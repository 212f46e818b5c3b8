"""Exports and plots."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import oracle
from lqmesh.recording.format import Agent, Block
from lqmesh.recording.reader import Recording
from lqmesh.recording.writer import NewRecording, Writer
from lqmesh.views.data.events import Mark, marks
from lqmesh.views.data.traces import trace
from sandbox import CONFIGS, PAPER


def test_export_has_the_contracts_columns_and_the_laws_input(sandbox):
    sandbox.run(PAPER, "--duration", 0.3)
    sandbox("export", "run.sqlite", "-o", "run.csv")
    lines = (sandbox.folder / "run.csv").read_text().splitlines()
    assert (lines[0], len(lines)) == ("period,time,agent,x,a,u", 1 + 4 * 6)
    assert lines[-1].startswith("3,0.3,6,")
    assert float(sandbox.rows()["1"][0]["u"]) == pytest.approx(
        oracle.gain() * (1 - (1 + 2 + 3) / 3)
    )


def test_curves_between_boundaries_solve_the_differential_equation(sandbox):
    sandbox.run(CONFIGS / "paper-slow.toml", "--duration", 30)
    with Recording(sandbox.folder / "run.sqlite") as recording:
        traces = trace(recording)
    second = (traces.times > 10) & (traces.times < 20)
    start = oracle.trajectory(oracle.X0, oracle.RING, 1, period=10)[1]
    held = oracle.averaging(6, oracle.RING) @ start
    solved = solve_ivp(
        lambda t, x: oracle.gain() * (x - held),
        (10, 20),
        start,
        t_eval=traces.times[second],
        rtol=1e-11,
        atol=1e-12,
    ).y.T
    assert second.sum() > 100
    np.testing.assert_allclose(traces.states[second, :, 0], solved, atol=1e-9)
    np.testing.assert_allclose(traces.inputs[second], oracle.gain() * (solved - held), atol=1e-9)


def test_plots_come_in_three_formats_and_mark_events(sandbox):
    sandbox.run(CONFIGS / "plug-and-play.toml")
    for suffix, start in ("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF"):
        sandbox("plot", "run.sqlite", "-o", f"run.{suffix}")
        assert (sandbox.folder / f"run.{suffix}").read_bytes().startswith(start)
    with Recording(sandbox.folder / "run.sqlite") as recording:
        assert marks(recording) == [Mark("departs", 20, "3"), Mark("joins", 40, "7")]
    assert ".png" in sandbox.refuses("plot", "run.sqlite", "-o", "run.docx")
    assert "cannot write" in sandbox.refuses("plot", "run.sqlite", "-o", "no/run.png")
    assert "the recording itself" in sandbox.refuses("export", "run.sqlite", "-o", "run.sqlite")


def test_ids_stay_text(sandbox):
    graph = r"""edges = [["=1+1", "../x"], ["../x", '$\oops{$'], ["../x", "<b>"]]"""
    sandbox.run(sandbox.scenario(graph=graph, states="values = [1, 2, 3, 4]"))
    assert list(sandbox.rows()) == ["'=1+1", "../x", r"$\oops{$", "<b>"]
    sandbox("plot", "run.sqlite", "-o", "run.svg")
    assert "<b>" not in (sandbox.folder / "run.svg").read_text()


@pytest.mark.parametrize("reader", ["export", "plot", "verify", "report", "view"])
def test_readers_refuse_what_is_no_whole_recording(sandbox, reader):
    sandbox.run(PAPER)
    whole = (sandbox.folder / "run.sqlite").read_bytes()
    (sandbox.folder / "cut.sqlite").write_bytes(whole[: len(whole) // 2])
    with closing(sqlite3.connect(sandbox.folder / "run.sqlite")) as connection:
        connection.execute("PRAGMA user_version = 99")
    assert "cannot read" in sandbox.refuses(reader, "absent.sqlite")
    assert "not an lqmesh recording" in sandbox.refuses(reader, PAPER)
    assert "truncated" in sandbox.refuses(reader, "cut.sqlite")
    assert "upgrade lqmesh" in sandbox.refuses(reader, "run.sqlite")


def test_thinning_hides_no_spike(tmp_path):
    NewRecording(tmp_path / "long.sqlite", {"period": 0.1, "state_size": 1}).keep()
    writer, states = Writer(tmp_path / "long.sqlite"), np.zeros((2, 200, 500))
    states[1, 77, 123], states[0, 150, 7] = 9, -4
    writer.add_agents(Agent(i, str(i), "", {"model": {}}) for i in range(2))
    for i, block in np.ndindex(2, 200):
        writer.add_block(Block(500 * block, i, 500, "[]", *[states[i, block].tobytes()] * 2))
    writer.close()
    with Recording(tmp_path / "long.sqlite") as recording:
        traces = trace(recording)
    assert len(traces.times) <= 4000
    assert (traces.states.max(), traces.states.min(), traces.disagreement.max()) == (9, -4, 9)
    assert traces.times[traces.disagreement.argmax()] == pytest.approx(3862.3, abs=5)
