"""Exports and plots."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import oracle
from lab import CONFIGS, PAPER
from lqmesh.recording.reader import Recording
from lqmesh.views.data.events import Mark, marks
from lqmesh.views.data.traces import trace


def test_export_has_the_contracts_columns_and_the_laws_input(lab):
    lab.run(PAPER, "--duration", 0.3)
    lab("export", "run.sqlite", "-o", "run.csv")
    lines = (lab.folder / "run.csv").read_text().splitlines()
    assert (lines[0], len(lines)) == ("period,time,agent,x,a,u", 1 + 4 * 6)
    assert lines[-1].startswith("3,0.3,6,")
    assert float(lab.rows()["1"][0]["u"]) == pytest.approx(oracle.gain() * (1 - (1 + 2 + 3) / 3))


def test_curves_between_boundaries_solve_the_differential_equation(lab):
    lab.run(CONFIGS / "paper-slow.toml", "--duration", 30)
    with Recording(lab.folder / "run.sqlite") as recording:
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


def test_plots_come_in_three_formats_and_mark_events(lab):
    lab.run(CONFIGS / "plug-and-play.toml")
    for suffix, start in ("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF"):
        lab("plot", "run.sqlite", "-o", f"run.{suffix}")
        assert (lab.folder / f"run.{suffix}").read_bytes().startswith(start)
    with Recording(lab.folder / "run.sqlite") as recording:
        assert marks(recording) == [Mark("departs", 20, "3"), Mark("joins", 40, "7")]
    assert ".png" in lab.refuses("plot", "run.sqlite", "-o", "run.docx")
    assert "cannot write" in lab.refuses("plot", "run.sqlite", "-o", "no/run.png")
    assert "the recording itself" in lab.refuses("export", "run.sqlite", "-o", "run.sqlite")


def test_ids_stay_text(lab):
    graph = r"""edges = [["=1+1", "../x"], ["../x", '$\oops{$'], ["../x", "<b>"]]"""
    lab.run(lab.scenario(graph=graph, states="values = [1, 2, 3, 4]"))
    assert list(lab.rows()) == ["'=1+1", "../x", r"$\oops{$", "<b>"]
    lab("plot", "run.sqlite", "-o", "run.svg")
    assert "<b>" not in (lab.folder / "run.svg").read_text()


@pytest.mark.parametrize("reader", ["export", "plot", "verify", "report", "view"])
def test_readers_refuse_what_is_no_whole_recording(lab, reader):
    lab.run(PAPER)
    whole = (lab.folder / "run.sqlite").read_bytes()
    (lab.folder / "cut.sqlite").write_bytes(whole[: len(whole) // 2])
    with closing(sqlite3.connect(lab.folder / "run.sqlite")) as connection:
        connection.execute("PRAGMA user_version = 99")
    assert "cannot read" in lab.refuses(reader, "absent.sqlite")
    assert "not an lqmesh recording" in lab.refuses(reader, PAPER)
    assert "truncated" in lab.refuses(reader, "cut.sqlite")
    assert "upgrade lqmesh" in lab.refuses(reader, "run.sqlite")
