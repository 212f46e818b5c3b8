"""Launches through a real Dask scheduler, on hosts in network namespaces."""

import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import psutil
import pytest

from namespaces import HOSTS, LIVE, ipv4
from oracle import RING, X0, trajectory
from sandbox import LQMESH, PAPER, eventually


@contextmanager
def dask_on(sandbox, bed, scheduler, workers):
    """Yield the daemons by their hosts."""

    def start(host, role, *more):
        own = "--host", ipv4(host), "--dashboard-address", f"{ipv4(host)}:0", "--no-dashboard"
        options = {"command": [Path(LQMESH).with_name("dask")], "stderr": subprocess.DEVNULL}
        return bed.start_on(
            sandbox, host, role, *own, "--scheduler-file", "scheduler.json", *more, **options
        )

    daemons = {scheduler: start(scheduler, "scheduler")}
    for name in workers:
        daemons[name] = start(name, "worker", "--no-nanny", "--local-directory", sandbox.folder)
    eventually((sandbox.folder / "scheduler.json").exists, 60)
    yield daemons
    for daemon in daemons.values():
        daemon.kill()
    shutil.rmtree(sandbox.runtime / "dask-scratch-space", ignore_errors=True)


@pytest.fixture
def dask(sandbox, bed):
    with dask_on(sandbox, bed, "laptop", HOSTS) as daemons:
        yield daemons


def test_a_run_is_recorded_where_only_the_scheduler_can_be_reached(sandbox, bed):
    with dask_on(sandbox, bed, "charlie", ["robot", "bravo"]):
        for name in "robot", "bravo":
            bed.firewall(name, f"ip saddr {ipv4('laptop')} drop")
        summary = sandbox.run(PAPER, "--scheduler", "scheduler.json", "--workers", 2)
    assert (summary["exact"], summary["recording_complete"]) == (True, True)
    np.testing.assert_allclose(sandbox.states(), trajectory(X0, RING, 300), rtol=0, atol=1e-12)


def test_dask_places_agents_and_a_lost_worker_is_a_set_of_killed_agents(sandbox, bed, dask):
    sandbox.run(PAPER, "--scheduler", "scheduler.json", "--workers", 3)
    assert sandbox.export() == sandbox.export_of_one_machine()
    on_dask = "--scheduler", f"{ipv4('laptop')}:8786"
    sandbox("up", sandbox.scenario(run=LIVE), *on_dask, "--out", "up.sqlite")
    sandbox("spawn", 7, "--state", 5, "--neighbors", "1,3,5", "--host", ipv4("charlie"))
    agents = sandbox.agents()
    assert psutil.Process(agents["7"]["pid"]).parent().ppid() == dask["charlie"].pid
    survivors = {name for name, agent in agents.items() if agent["host"] != ipv4("robot")}
    assert len(survivors) == 5
    dask["robot"].kill()
    eventually(
        lambda: set(sandbox.neighbors()) == survivors == set().union(*sandbox.neighbors().values())
    )
    eventually(lambda: sandbox.spread() < 1e-2)
    sandbox("down")
