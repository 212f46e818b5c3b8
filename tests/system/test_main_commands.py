"""Each main command once. `scripts/test-lowest` runs this on the oldest dependencies too."""

import re
import urllib.request

import pytest

import lqmesh
from sandbox import CONFIGS, PAPER


def test_a_run_can_be_predicted_checked_drawn_and_exported(sandbox):
    sandbox("init", "ring.toml")
    assert sandbox.json("check", "ring.toml")["agents"] == 6
    assert "control" in sandbox("schema").stdout
    for found in sandbox.run("ring.toml"), sandbox.json("analyze", "ring.toml"):
        assert found["consensus_value"] == pytest.approx(2 / 3)
    assert sandbox.json("verify", "run.sqlite")["steps"] == 1800
    sandbox("sweep", PAPER, "--points", 3, "-o", "sweep.png")
    sandbox("plot", "run.sqlite")
    sandbox("report", "run.sqlite")
    for suffix in "csv", "npz", "mat", "parquet":
        sandbox("export", "run.sqlite", "-o", f"run.{suffix}")
    assert all(path.stat().st_size for path in sandbox.folder.glob("run.*"))
    assert len(lqmesh.read(sandbox.folder / "run.sqlite").dataframe()) == 6 * 301


@pytest.mark.parametrize("name", ["formation", "platoon", "sensors"])
def test_other_agents_can_be_simulated_and_reported(sandbox, name):
    scenario = CONFIGS / f"{name}.toml"
    assert sandbox.json("simulate", scenario, "--duration", 12, "--out", "run.sqlite")["exact"]
    sandbox("report", "run.sqlite")
    assert "yes, " in (sandbox.folder / "run.html").read_text()


def test_a_cluster_can_be_changed_and_viewed(sandbox):
    started = sandbox("up", CONFIGS / "live.toml", "--out", "run.sqlite", "--view")
    sandbox("kill", 3)
    sandbox("spawn", 7, "--state", 5, "--neighbors", "2,4")
    assert "6 alive" in sandbox("status").stdout
    with urllib.request.urlopen(re.search(r"http://\S+", started.stderr)[0], timeout=60) as page:
        assert b"<title>lqmesh</title>" in page.read()
    sandbox("down")
