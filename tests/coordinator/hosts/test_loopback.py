"""SSH, Dask and CURVE on loopback, which need no root."""

from pathlib import Path

import numpy as np
import psutil

import oracle
from sandbox import PAPER

EXPECTED = oracle.trajectory(oracle.X0, oracle.RING, 300)


def test_a_run_over_ssh_is_the_papers(sandbox, two_hosts):
    assert sandbox.run(sandbox.scenario(two_hosts))["exact"]
    np.testing.assert_allclose(sandbox.states(), EXPECTED, atol=1e-12)


def test_a_cluster_over_ssh_is_encrypted_and_obeys_only_its_own_key(sandbox, two_hosts):
    sandbox("up", sandbox.scenario(two_hosts, run="speed = 5"))
    sandbox("keygen", "other")
    status = sandbox.json("status")
    assert {agent["host"] for agent in status["agents"].values()} == {"one", "two"}
    ask = "status", "--address", status["agents"]["1"]["address"]
    assert "demands a key" in sandbox.refuses(*ask)
    assert "rejects this key" in sandbox.refuses(*ask, "--key", "other/operator.key")
    assert len(sandbox.json(*ask, "--key", Path(status["keys"], "operator.key"))["agents"]) == 6
    sandbox("down")


def test_a_run_on_dask_is_the_papers_and_runs_under_the_worker(sandbox, dask_worker):
    on_dask = "--scheduler", "scheduler.json", "--workers", 1
    assert sandbox.run(PAPER, *on_dask)["exact"]
    np.testing.assert_allclose(sandbox.states(), EXPECTED, atol=1e-12)
    sandbox("up", sandbox.scenario(run="speed = 5"), *on_dask)
    assert psutil.Process(sandbox.agents()["1"]["pid"]).parent().ppid() == dask_worker.pid
    sandbox("down")
