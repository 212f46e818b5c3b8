"""Recordings of earlier releases open whole, verify, and export the same numbers."""

import csv
import gzip
import io
from dataclasses import asdict

import pytest

import lqmesh
from lqmesh.recording.reader import Recording
from lqmesh.views.export import write_csv, write_events
from releases import EXPECTED, RELEASE, assert_holds


def fixture(name):
    return gzip.decompress((RELEASE / "recordings" / f"{name}.gz").read_bytes())


def cells(text):
    def value(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    return [list(map(value, row)) for row in csv.reader(io.StringIO(text))]


@pytest.mark.parametrize("name", EXPECTED["verifications"])
def test_a_recording_reads_as_it_did(name, tmp_path):
    path, rows, events = tmp_path / "run.sqlite", io.StringIO(), io.StringIO()
    path.write_bytes(fixture(f"{name}.sqlite"))
    found, expected = asdict(lqmesh.verify(path)), dict(EXPECTED["verifications"][name])
    # The exact motion shows the error of the ODE solver that moved that release's clipped plants.
    error = 1e-10 if name == "platoon" else 1e-12
    assert found["largest_residual"] == pytest.approx(expected.pop("largest_residual"), abs=error)
    assert_holds(found, expected)
    with Recording(path) as recording:
        write_csv(recording, rows)
        write_events(recording, events)
    assert_holds(cells(rows.getvalue()), cells(fixture(f"{name}.csv").decode()))
    assert events.getvalue() == fixture(f"{name}.events.csv").decode()
    assert path.read_bytes() == fixture(f"{name}.sqlite")


def test_a_recorded_law_can_be_replayed(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(RELEASE / "scenarios")
    (tmp_path / "run.sqlite").write_bytes(fixture("own-law.sqlite"))
    found = lqmesh.verify(tmp_path / "run.sqlite", load_laws=True)
    assert (found.ok, found.steps, found.unchecked_steps) == (True, 120, 0)
