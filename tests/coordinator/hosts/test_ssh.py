"""Launches over a real sshd, on hosts in network namespaces."""

import json
import os
import shutil
import signal
import sys
from pathlib import Path

import pytest

import doc_examples
from lqmesh_agent import __version__
from namespaces import HOSTS, LIVE, THREE, ipv4, ipv6, shell
from sandbox import ROOT, eventually


def python_wrapper(sandbox, before, flags=""):
    path = sandbox.folder / f"my python{flags}"
    path.write_text(f'#!/bin/sh\n{before} {sys.executable} {flags} "$@"\n')
    path.chmod(0o755)
    return f'python = "{path}"'


def test_ssh_gives_the_same_export_as_one_machine(sandbox, bed):
    events = (
        "[[events]]\nat = 2\nkill = 3\n[[events]]\nat = 4\nspawn = 7\nstate = 5\nneighbors = [2, 4]"
    )
    for extra in "", events:
        scenario = sandbox.scenario(THREE + extra)
        assert sandbox.run(scenario)["exact"]
        assert sandbox.export() == sandbox.export_of_one_machine(scenario)


def test_a_cluster_over_ssh_can_be_changed(sandbox, bed):
    sandbox(
        "up",
        sandbox.scenario(THREE + '[agents.1]\nhost = "charlie"', run=LIVE),
        "--out",
        "run.sqlite",
    )
    agents = sandbox.agents()
    assert agents["1"]["host"] == "charlie"
    assert sorted(agent["host"] for agent in agents.values()) == sorted([*HOSTS] * 2)
    assert all(
        agent["address"].startswith(f"tcp://[{ipv6('bravo')}]:2100")
        for agent in agents.values()
        if agent["host"] == "bravo"
    )
    # Two links leave each host, each a connection both ways, and the observer has one.
    eventually(lambda: all(bed.sockets(name).count("ESTAB") == 5 for name in HOSTS))
    sandbox("kill", 3)
    os.kill(agents["5"]["pid"], signal.SIGSTOP)
    sandbox("kill", 5)
    sandbox("spawn", 7, "--state", 5, "--neighbors", "2,4,6", "--host", "bravo")
    assert "no host 'delta'" in sandbox.refuses("spawn", 8, "--state", 5, "--host", "delta")
    eventually(lambda: sandbox.spread() < 1e-2)
    agents = sandbox.agents()
    assert (agents["3"]["alive"], agents["5"]["alive"], agents["7"]["host"]) == (
        False,
        False,
        "bravo",
    )
    assert sorted(agents["7"]["neighbors"]) == ["2", "4", "6"]
    keys = [
        Path(sandbox.json("status")["keys"], f"{role}.key")
        for role in ("agent", "operator", "observer")
    ]
    assert {path.stat().st_mode & 0o777 for path in keys} == {0o600}
    secrets = [json.loads(path.read_text())["secret"] for path in keys]
    visible = str(
        [(process.cmdline(), process.environ()) for process in sandbox.processes()]
    ).encode()
    sandbox("down")
    visible += b"".join(path.read_bytes() for path in sandbox.folder.glob("run.sqlite*"))
    assert not any(secret.encode() in visible for secret in secrets)
    assert b"agent 2 evicted 3" in (sandbox.folder / "run.sqlite.log").read_bytes()


@pytest.mark.parametrize("clock", ["+1h x1.0002", "-1h x1.1"])
@pytest.mark.punctual
def test_a_wrong_clock_keeps_the_agents_on_the_same_period(sandbox, bed, clock):
    wrapper = python_wrapper(sandbox, f"exec faketime -f '{clock}'")
    hosts = THREE.replace("[hosts.robot]", f"[hosts.robot]\n{wrapper}")
    scenario = sandbox.scenario(hosts, run="duration = 1.2\nspeed = 0.25\nwait = 0.9")
    summary = sandbox.run(scenario)
    assert (summary["exact"], summary["periods"]) == (True, 12)


def test_each_failure_of_a_host_is_named(sandbox, bed):
    old = sandbox.folder / "old"
    old.mkdir()
    (old / "sitecustomize.py").write_text("import lqmesh_agent\nlqmesh_agent.__version__ = '0.0.1'")
    other = sandbox.folder / "other"
    shutil.copytree(ROOT / "agent", other)
    (other / "lqmesh_agent" / "arrays.py").write_text("")
    cases = {
        "another build": python_wrapper(sandbox, f"PYTHONPATH={other} exec", "-B"),
        "it is unreachable": 'ssh = "10.77.0.77"',
        "the login was refused": 'ssh = "nobody@bravo"\nssh_options = ["-oPubkeyAuthentication=no"]',
        "its Python was not found": 'python = "/no/python; touch injected"',
        "lqmesh is not installed": python_wrapper(sandbox, "exec", "-S"),
        f"has lqmesh 0.0.1, not {__version__}": python_wrapper(sandbox, f"PYTHONPATH={old} exec"),
        "the rest are busy": "ports = [22, 23]",
        "check `bind`": 'bind = "10.77.0.78"',
    }
    for cause, table in cases.items():
        scenario = sandbox.scenario(f"[hosts.robot]\n[hosts.bravo]\n{table}")
        message = sandbox("run", scenario, "--out", "run.sqlite", status=1).stderr
        assert "host 'bravo'" in message
        assert cause in message
        eventually(lambda: not sandbox.processes())
        assert not (sandbox.folder / "run.sqlite").exists()
    assert not list(bed.folder.rglob("injected"))


def test_a_blocked_port_is_named_by_run_and_by_doctor(sandbox, bed):
    scenario = sandbox.scenario(THREE, run="speed = 1")
    assert sandbox.json("doctor", scenario)["ok"]
    too_fast = sandbox.json("doctor", scenario, "--period", 1e-6, status=1)["checks"]
    assert any("lengthen the period" in check["finding"] for check in too_fast)
    bed.firewall("charlie", f"ip saddr {ipv4('robot')} tcp dport 20000-29999 reject")
    assert "host 'robot' cannot reach host 'charlie'" in sandbox("run", scenario, status=1).stderr
    checks = sandbox.json("doctor", scenario, status=1)["checks"]
    assert [check["subject"] for check in checks if not check["ok"]] == ["robot → charlie"]


def test_the_guides_walk_through_works_as_written(sandbox, bed):
    (sandbox.folder / "two-machines.toml").write_text(
        doc_examples.blocks("docs/machines.md", "toml")[0]
    )
    printed = doc_examples.follow(sandbox, "docs/machines.md")
    assert "agreed value       0.666667" in printed
    assert "Agent 7 has joined" in printed
    assert shell(*bed.inside("laptop"), "ip", "route").stdout.count("\n") == 1


def test_a_spawn_that_cannot_be_dialled_back_names_the_direction_and_blocks_no_other(sandbox, bed):
    sandbox(
        "up", sandbox.scenario("[hosts.bravo]\n[hosts.robot]\n[agents]\n1.host = 'bravo'", run=LIVE)
    )
    bed.firewall("robot", f"ip saddr {ipv4('bravo')} tcp dport 20000-29999 ct state new drop")
    blocked = sandbox.start("spawn", "e", "--state", 1, "--neighbors", 1, "--host", "robot")
    sandbox("spawn", "f", "--state", 1, "--neighbors", 1, "--host", "bravo")
    assert "host 'bravo' cannot reach host 'robot'" in sandbox.finish(blocked, status=1).stderr
    sandbox("down")
