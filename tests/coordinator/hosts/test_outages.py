"""Clusters on several hosts, through cuts, resets and a lost launcher."""

import json
import shutil
import signal
import time

import numpy as np
import psutil
import pytest

from namespaces import LIVE, THREE, ipv4
from oracle import RING, X0, gamma
from sandbox import eventually, whole


@pytest.mark.parametrize("speed", ["5", "max"])
def test_a_host_that_is_cut_off_is_evicted_and_comes_back(sandbox, bed, speed):
    sandbox(
        "up", sandbox.scenario(THREE, run="timeout = 1"), "--speed", speed, "--out", "run.sqlite"
    )
    ring, agents = sandbox.neighbors(), sandbox.agents()
    cut_off = {name for name, agent in agents.items() if agent["host"] == "robot"}
    # The workstation keeps its view of both sides.
    bed.firewall(
        "robot", f"ip saddr {ipv4('laptop')} accept", f"ip daddr {ipv4('laptop')} accept", "drop"
    )
    apart = {a: [b for b in ring[a] if (a in cut_off) == (b in cut_off)] for a in ring}
    eventually(lambda: sandbox.neighbors() == apart)
    before = sandbox.agents()
    eventually(
        lambda: all(a["period"] > before[n]["period"] + 5 for n, a in sandbox.agents().items())
    )
    sandbox("spawn", 7, "--state", 9, "--neighbors", min(cut_off))
    bed.firewall("robot")
    eventually(
        lambda: all(set(ring[n]) <= set(now) for n, now in sandbox.neighbors().items() if n != "7"),
        60,
    )
    eventually(lambda: sandbox.spread() < 1e-2, 60)
    sandbox("down")
    assert {event.detail["cause"] for event in sandbox.events("evicted")} == {"timeout"}


@pytest.mark.punctual
def test_reset_connections_lose_nothing_in_lockstep(sandbox, bed):
    # With no duration, the run cannot end before the resets do.
    control = "q = 2\nr = 1\nalpha = 0.01\nperiod = 0.0001"
    scenario = sandbox.scenario(THREE, control=control, run='speed = "max"')
    launcher = sandbox.start("run", scenario, "--out", "run.sqlite", "--json")
    eventually(sandbox.recorded_steps)

    def links():
        found = bed.sockets("robot", "state", "established", "( not sport = :22 )")
        return {tuple(line.split()[2:]) for line in found.splitlines()}

    for _ in range(3):
        before, steps = links(), sandbox.recorded_steps()
        eventually(lambda before=before: bed.reset_links("robot") or before - links())
        eventually(lambda steps=steps: sandbox.recorded_steps() > steps + 1000)
    launcher.send_signal(signal.SIGINT)
    summary = json.loads(sandbox.finish(launcher).stdout)
    assert (summary["exact"], summary["evictions"], summary["recording_complete"]) == (
        True,
        0,
        True,
    )
    expected = [np.array(X0, float)]
    step, states = gamma(6, RING, 0.0001), whole(sandbox.folder / "run.sqlite").states
    for _ in range(summary["periods"] - 1):
        expected.append(step @ expected[-1])
    np.testing.assert_allclose(states[: len(expected), :, 0], expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("silently", [False, True])
def test_a_lost_launcher_leaves_nothing_on_any_host(sandbox, bed, silently):
    launcher = sandbox.start("run", sandbox.scenario(THREE, run="lease = 2"), "--out", "run.sqlite")
    eventually(sandbox.recorded_steps)
    if silently:
        launcher.send_signal(signal.SIGSTOP)
    else:
        launcher.kill()
    eventually(lambda: not sandbox.processes("lqmesh_agent.keeper"))
    launcher.kill()


@pytest.mark.parametrize("fault", ["reset", "absence"])
def test_the_rows_of_a_host_arrive_after_its_connections_have_died(sandbox, bed, fault):
    hosts = f'[hosts.laptop]\nlocal = true\naddress = "{ipv4("laptop")}"\n[hosts.robot]'
    sandbox("up", sandbox.scenario(hosts, run="speed = 2\ntimeout = 1"), "--out", "run.sqlite")
    eventually(lambda: sandbox.recorded_steps() and len(sandbox.rows()) == 6)
    if fault == "reset":
        bed.firewall("laptop", f"ip saddr {ipv4('robot')} meta l4proto tcp reject with tcp reset")
    else:
        bed.firewall("robot", f"ip saddr {ipv4('laptop')} drop")
    try:
        eventually(lambda: "no rows come" in (sandbox.folder / "run.sqlite.log").read_text())
        assert "no rows come from host 'robot'" in sandbox("status").stdout
    finally:
        bed.firewall("laptop")
        bed.firewall("robot")
    reached = sandbox.recorded_steps()
    eventually(lambda: min(map(max, sandbox.rows().values())) > reached, 20)
    sandbox("down")
    found = sandbox.json("verify", "run.sqlite")
    assert (found["ok"], found["gaps"], found["unchecked_steps"]) == (True, [], 0)


def test_a_fleet_is_reached_after_a_reboot_of_the_launcher(sandbox, bed):
    sandbox("up", sandbox.scenario("[hosts.robot]", run=LIVE), "--out", "run.sqlite")
    status = sandbox.json("status")
    psutil.Process(status["observer"]["pid"]).kill()
    shutil.rmtree(status["keys"])
    kept = list((sandbox.folder / "state").rglob("*.key"))
    assert {path.stat().st_mode & 0o077 for path in kept} == {0}
    assert all(agent["alive"] for agent in sandbox.agents().values())
    sandbox("down")
    assert sandbox.json("verify", "run.sqlite")["recording_complete"]
    assert not any(path.exists() for path in kept)


@pytest.mark.parametrize(("lease", "cut_s", "status"), [(8, 7.5, 0), (1, 7, 1)])
def test_a_cut_ends_a_host_only_if_it_outlasts_the_lease(sandbox, bed, lease, cut_s, status):
    scenario = sandbox.scenario(
        "[hosts.robot]\n[hosts.bravo]", run=f"lease = {lease}\nduration = 17"
    )
    launcher = sandbox.start("run", scenario, "--out", "run.sqlite", "--json")
    eventually(sandbox.recorded_steps)
    bed.firewall("robot", "drop")
    time.sleep(cut_s)
    bed.firewall("robot")
    assert json.loads(sandbox.finish(launcher, status).stdout)["agents"] == 6 - 3 * status
