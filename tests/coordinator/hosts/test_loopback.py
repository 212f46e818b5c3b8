"""SSH, Dask and CURVE on loopback, which need no root."""

import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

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


@pytest.mark.parametrize(
    "cluster",
    [
        "LocalCluster(n_workers=1, scheduler_kwargs={'idle_timeout': '4s'}, **common)",
        "LocalCluster(n_workers=0, **common); cluster.adapt(minimum=0, maximum=1, interval='300ms')",
        "LocalCluster(n_workers=1, security=True, **common)",
    ],
)
def test_a_run_on_a_dask_cluster_outlasts_its_idle_timeout_and_scaling(sandbox, cluster):
    (sandbox.folder / "script.py").write_text(f"""
import lqmesh
from distributed import LocalCluster
if __name__ == "__main__":
    common = dict(host="127.0.0.1", dashboard_address=None, processes=False, protocol={"tls" if "security" in cluster else "tcp"!r}, local_directory="dask")
    cluster = {cluster}
    summary = lqmesh.run(lqmesh.load_scenario({str(PAPER)!r}, {{"run.speed": 4}}), scheduler=cluster)
    print(summary.agents, summary.periods, summary.recording_complete)
""")
    sandbox.env["DASK_TEMPORARY_DIRECTORY"] = str(sandbox.folder)
    assert sandbox("script.py", command=[sys.executable]).stdout == "6 300 True\n"


def test_tls_without_certificates_is_one_clear_error(sandbox):
    said = sandbox("run", PAPER, "--scheduler", "tls://127.0.0.1:1", status=1).stderr
    assert "distributed.comm.tls" in said


def test_ssh_obeys_the_users_configuration_and_a_noisy_shell_misleads_no_error(sandbox, two_hosts):
    folder = Path(sandbox.env["PATH"].split(":")[0]).parent
    (folder / ".bashrc").write_text("echo 'ssh: nvm: command not found' >&2\n")
    with (folder / "ssh_config").open("a") as config:
        config.write("  RemoteCommand tmux\n  ConnectTimeout 25\n")
    sandbox("up", sandbox.scenario(two_hosts, run="speed = 5"))
    assert (
        "-oConnectTimeout=25" in (Path(sandbox.json("status")["keys"]) / "cluster.json").read_text()
    )
    sandbox("down")
    said = sandbox("run", sandbox.scenario(two_hosts + 'python = "/no/python"'), status=1).stderr
    assert "its Python was not found" in said
    (folder / "python").write_text(
        f'#!/bin/sh\nexec {sys.executable} -c "import no_such_package"\n'
    )
    (folder / "python").chmod(0o755)
    said = sandbox(
        "run", sandbox.scenario(two_hosts + f'python = "{folder}/python"'), status=1
    ).stderr
    assert "lacks a package" in said
