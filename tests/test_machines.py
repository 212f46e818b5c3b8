"""Clusters on several hosts, over a real sshd and a real Dask scheduler."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

import guides
from lab import LQMESH, PAPER, eventually, need
from lqmesh_agent import __version__
from testbed import HOSTS, TOOLS, Testbed, ipv4, ipv6, shell

# A name, an IPv6 address with a bind of its own, and an alias from the SSH config.
THREE = f"""
[hosts.robot]
[hosts.bravo]
address = "{ipv6("bravo")}"
bind = "::"
ports = [21000, 21009]
[hosts.charlie]
ssh = "alias"
"""
LIVE = "speed = 5\ntimeout = 1"


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    need(os.geteuid() == 0 and all(map(shutil.which, TOOLS)), f"root, and {', '.join(TOOLS)}")
    testbed = Testbed(tmp_path_factory.mktemp("testbed"))
    try:
        testbed.build()
        yield testbed
    finally:
        testbed.destroy()


@pytest.fixture
def bed(network, lab):
    lab.prefix = network.inside("laptop")
    lab.env["PATH"] = f"{network.folder}/bin:{lab.env['PATH']}"
    yield network
    for name in HOSTS:
        network.firewall(name)


def start_on(lab, bed, host, *arguments, **options):
    lab.prefix = bed.inside(host)
    try:
        return lab.start(*arguments, **options)
    finally:
        lab.prefix = bed.inside("laptop")


def python_wrapper(lab, before, flags=""):
    path = lab.folder / f"my python{flags}"
    path.write_text(f'#!/bin/sh\n{before} {sys.executable} {flags} "$@"\n')
    path.chmod(0o755)
    return f'python = "{path}"'


def one_machines_export(lab, scenario=PAPER):
    lab.run(scenario, "--local", out="local.sqlite")
    return lab.export("local.sqlite")


def test_ssh_gives_the_same_export_as_one_machine(lab, bed):
    events = (
        "[[events]]\nat = 2\nkill = 3\n[[events]]\nat = 4\nspawn = 7\nstate = 5\nneighbors = [2, 4]"
    )
    for extra in "", events:
        scenario = lab.scenario(THREE + extra)
        assert lab.run(scenario)["exact"]
        assert lab.export() == one_machines_export(lab, scenario)


def test_a_cluster_over_ssh_can_be_changed(lab, bed):
    lab("up", lab.scenario(THREE + '[agents.1]\nhost = "charlie"', run=LIVE), "--out", "run.sqlite")
    agents = lab.agents()
    assert agents["1"]["host"] == "charlie"
    assert sorted(agent["host"] for agent in agents.values()) == sorted([*HOSTS] * 2)
    assert all(
        agent["address"].startswith(f"tcp://[{ipv6('bravo')}]:2100")
        for agent in agents.values()
        if agent["host"] == "bravo"
    )
    # Two links leave each host, each a connection both ways, and the observer has two more.
    eventually(lambda: all(bed.sockets(name).count("ESTAB") == 6 for name in HOSTS))
    lab("kill", 3)
    os.kill(agents["5"]["pid"], signal.SIGSTOP)
    lab("kill", 5)
    lab("spawn", 7, "--state", 5, "--neighbors", "2,4,6", "--host", "bravo")
    assert "no host 'delta'" in lab.refuses("spawn", 8, "--state", 5, "--host", "delta")
    eventually(lambda: lab.spread() < 1e-2)
    agents = lab.agents()
    assert (agents["3"]["alive"], agents["5"]["alive"], agents["7"]["host"]) == (
        False,
        False,
        "bravo",
    )
    assert sorted(agents["7"]["neighbors"]) == ["2", "4", "6"]
    keys = [
        Path(lab.json("status")["keys"], f"{role}.key")
        for role in ("agent", "operator", "observer")
    ]
    assert {path.stat().st_mode & 0o777 for path in keys} == {0o600}
    secrets = [json.loads(path.read_text())["secret"] for path in keys]
    visible = str([(process.cmdline(), process.environ()) for process in lab.processes()]).encode()
    lab("down")
    visible += b"".join(path.read_bytes() for path in lab.folder.glob("run.sqlite*"))
    assert not any(secret.encode() in visible for secret in secrets)
    assert b"agent 2 evicted 3" in (lab.folder / "run.sqlite.log").read_bytes()


@pytest.mark.parametrize("speed", ["5", "max"])
def test_a_host_that_is_cut_off_is_evicted_and_comes_back(lab, bed, speed):
    lab("up", lab.scenario(THREE, run="timeout = 1"), "--speed", speed, "--out", "run.sqlite")
    ring, agents = lab.neighbors(), lab.agents()
    cut_off = {name for name, agent in agents.items() if agent["host"] == "robot"}
    # The workstation keeps its view of both sides.
    bed.firewall(
        "robot", f"ip saddr {ipv4('laptop')} accept", f"ip daddr {ipv4('laptop')} accept", "drop"
    )
    apart = {a: [b for b in ring[a] if (a in cut_off) == (b in cut_off)] for a in ring}
    eventually(lambda: lab.neighbors() == apart)
    before = lab.agents()
    eventually(lambda: all(a["period"] > before[n]["period"] + 5 for n, a in lab.agents().items()))
    lab("spawn", 7, "--state", 9, "--neighbors", min(cut_off))
    bed.firewall("robot")
    eventually(
        lambda: all(set(ring[n]) <= set(now) for n, now in lab.neighbors().items() if n != "7"), 60
    )
    eventually(lambda: lab.spread() < 1e-2, 60)
    lab("down")
    assert {event.detail["cause"] for event in lab.events("evicted")} == {"timeout"}


@pytest.mark.punctual
def test_reset_connections_lose_nothing_in_lockstep(lab, bed):
    scenario = lab.scenario(THREE, control="q = 2\nr = 1\nalpha = 0.01\nperiod = 0.005")
    launcher = lab.start("run", scenario, "--out", "run.sqlite", "--json")
    eventually(lab.recorded_periods)
    connections = set()
    for _ in range(3):
        before = set(bed.sockets("robot").split()[4::5])
        bed.firewall(
            "robot", "tcp flags & rst == rst accept", "tcp dport 20000-29999 reject with tcp reset"
        )
        bed.firewall("robot")
        eventually(lambda: bed.sockets("robot").count("ESTAB") >= 7)
        connections |= set(bed.sockets("robot").split()[4::5]) - before
    summary = json.loads(lab.finish(launcher).stdout)
    assert connections, "no connection was reset"
    assert (summary["exact"], summary["evictions"]) == (True, 0)
    assert lab.export() == one_machines_export(lab, scenario)


@pytest.mark.parametrize("clock", ["+1h x1.0002", "-1h x1.1"])
@pytest.mark.punctual
def test_a_wrong_clock_keeps_the_agents_on_the_same_period(lab, bed, clock):
    wrapper = python_wrapper(lab, f"exec faketime -f '{clock}'")
    hosts = THREE.replace("[hosts.robot]", f"[hosts.robot]\n{wrapper}")
    scenario = lab.scenario(hosts, run="duration = 1.2\nspeed = 0.25\nwait = 0.9")
    summary = lab.run(scenario)
    assert (summary["exact"], summary["periods"]) == (True, 12)


@pytest.mark.parametrize("silently", [False, True])
def test_a_lost_launcher_leaves_nothing_on_any_host(lab, bed, silently):
    launcher = lab.start("run", lab.scenario(THREE, run="lease = 2"), "--out", "run.sqlite")
    eventually(lab.recorded_periods)
    if silently:
        launcher.send_signal(signal.SIGSTOP)
    else:
        launcher.kill()
    eventually(lambda: not lab.processes("lqmesh_agent.keeper"))
    launcher.kill()


def test_each_failure_of_a_host_is_named(lab, bed):
    old = lab.folder / "old"
    old.mkdir()
    (old / "sitecustomize.py").write_text("import lqmesh_agent\nlqmesh_agent.__version__ = '0.0.1'")
    cases = {
        "it is unreachable": 'ssh = "10.77.0.77"',
        "the login was refused": 'ssh = "nobody@bravo"\nssh_options = ["-oPubkeyAuthentication=no"]',
        "its Python was not found": 'python = "/no/python; touch injected"',
        "lqmesh is not installed": python_wrapper(lab, "exec", "-S"),
        f"has lqmesh 0.0.1, not {__version__}": python_wrapper(lab, f"PYTHONPATH={old} exec"),
        "the rest are busy": "ports = [22, 23]",
        "check `bind`": 'bind = "10.77.0.78"',
    }
    for cause, table in cases.items():
        scenario = lab.scenario(f"[hosts.robot]\n[hosts.bravo]\n{table}")
        message = lab("run", scenario, "--out", "run.sqlite", status=1).stderr
        assert "host 'bravo'" in message
        assert cause in message
        eventually(lambda: not lab.processes())
        assert not (lab.folder / "run.sqlite").exists()
    assert not list(bed.folder.rglob("injected"))


def test_a_blocked_port_is_named_by_run_and_by_doctor(lab, bed):
    scenario = lab.scenario(THREE, run="speed = 1")
    assert lab.json("doctor", scenario)["ok"]
    too_fast = lab.json("doctor", scenario, "--period", 1e-6, status=1)["checks"]
    assert any("lengthen the period" in check["finding"] for check in too_fast)
    bed.firewall("charlie", f"ip saddr {ipv4('robot')} tcp dport 20000-29999 reject")
    assert "host 'robot' cannot reach host 'charlie'" in lab("run", scenario, status=1).stderr
    checks = lab.json("doctor", scenario, status=1)["checks"]
    assert [check["subject"] for check in checks if not check["ok"]] == ["robot → charlie"]


@pytest.fixture
def dask(lab, bed):
    command, quiet = [Path(LQMESH).with_name("dask")], {"stderr": subprocess.DEVNULL}
    common = ["--no-dashboard", "--scheduler-file", "scheduler.json"]
    daemons = {
        "laptop": lab.start(
            "scheduler",
            "--host",
            ipv4("laptop"),
            "--dashboard-address",
            f"{ipv4('laptop')}:0",
            *common,
            command=command,
            **quiet,
        )
    }
    for name in HOSTS:
        own = [
            "--host",
            ipv4(name),
            "--dashboard-address",
            f"{ipv4(name)}:0",
            "--local-directory",
            lab.folder,
        ]
        daemons[name] = start_on(
            lab, bed, name, "worker", "--no-nanny", *own, *common, command=command, **quiet
        )
    eventually((lab.folder / "scheduler.json").exists, 60)
    yield daemons
    for daemon in daemons.values():
        daemon.kill()
    shutil.rmtree(lab.runtime / "dask-scratch-space", ignore_errors=True)


def test_dask_places_agents_and_a_lost_worker_is_a_set_of_killed_agents(lab, bed, dask):
    lab.run(PAPER, "--scheduler", "scheduler.json", "--workers", 3)
    assert lab.export() == one_machines_export(lab)
    on_dask = "--scheduler", f"{ipv4('laptop')}:8786"
    lab("up", lab.scenario(run=LIVE), *on_dask, "--out", "up.sqlite")
    lab("spawn", 7, "--state", 5, "--neighbors", "1,3,5", "--host", ipv4("charlie"))
    agents = lab.agents()
    assert psutil.Process(agents["7"]["pid"]).parent().ppid() == dask["charlie"].pid
    survivors = {name for name, agent in agents.items() if agent["host"] != ipv4("robot")}
    assert len(survivors) == 5
    dask["robot"].kill()
    eventually(lambda: set(lab.neighbors()) == survivors == set().union(*lab.neighbors().values()))
    eventually(lambda: lab.spread() < 1e-2)
    lab("down")


def test_split_files_run_by_hand_on_their_hosts(lab, bed):
    events = "[[events]]\nat = 2\nleave = 3\n[[events]]\nat = 4\nspawn = 7\nstate = 5\nneighbors = [2, 4]"
    scenario = lab.scenario("[hosts.robot]\n[hosts.bravo]\n" + events)
    listing = dict(
        line.split() for line in lab("split", scenario, "-o", "fleet").stdout.splitlines()
    )
    agents = [
        start_on(lab, bed, address[6:11], "agent", path, "--json")
        for path, address in listing.items()
    ]
    finals = [json.loads(lab.finish(agent).stdout) for agent in agents]
    expected = lab.run(scenario, "--local")["final"]
    assert {final["id"]: final["state"] for final in finals if final["id"] != "3"} == expected
    assert (lab.folder / "fleet/agent-1.toml").read_text().count("tcp://") == 4


def test_strangers_can_neither_read_join_nor_stop(lab, bed):
    lab("up", lab.scenario("[hosts.robot]", run=LIVE), "--out", "run.sqlite")
    status = lab.json("status")
    address, keys = status["agents"]["1"]["address"], Path(status["keys"])
    lab("keygen", "other")
    # This one knows the cluster's public keys, which CURVE alone would admit.
    informed = json.loads((lab.folder / "other/operator.key").read_text())
    informed["public_keys"]["agent"] = json.loads((keys / "agent.key").read_text())["public_keys"][
        "agent"
    ]
    (lab.folder / "informed.key").write_text(json.dumps(informed))
    (lab.folder / "informed.key").chmod(0o600)
    intruder = [sys.executable, Path(__file__).with_name("intruder.py")]
    for key in "", "other/operator.key", "informed.key":
        assert json.loads(lab(address, key, command=intruder).stdout) == {
            "reads": False,
            "dialled": False,
        }
    assert json.loads(lab(address, keys / "observer.key", command=intruder).stdout) == {
        "reads": True,
        "dialled": False,
    }
    agent = lab.agents()["1"]
    assert (sorted(agent["neighbors"]), agent["counts"]["dropped_forbidden"] >= 2) == (
        ["2", "6"],
        True,
    )
    flags = [
        "--id",
        "x",
        "--state",
        0,
        "--q",
        2,
        "--r",
        1,
        "--alpha",
        1,
        "--period",
        0.1,
        "--speed",
        5,
    ]
    flags += [
        "--listen",
        f"{ipv4('laptop')}:7001",
        "--neighbor",
        address.replace("robot", ipv4("robot")),
    ]
    assert "--insecure" in lab.refuses("agent", *flags)
    assert "demands a key" in lab.refuses("agent", *flags, "--insecure")
    assert "rejects this key" in lab.refuses("agent", *flags, "--key", "other/agent.key")
    assert "rejects this key" in lab.refuses("down", "--address", address, "--key", "informed.key")
    assert "needs agent.key" in lab.refuses("agent", *flags, "--key", keys / "observer.key")
    member = lab.start("agent", *flags, "--key", keys / "agent.key")
    eventually(lambda: lab.neighbors().get("x") == ["1"])
    lab("leave", "x", "--address", address, "--key", keys / "operator.key")
    assert "absent" not in lab.finish(member).stderr
    lab("down")


def test_the_guides_walk_through_works_as_written(lab, bed):
    (lab.folder / "two-machines.toml").write_text(guides.blocks("docs/machines.md", "toml")[0])
    printed = guides.follow(lab, "docs/machines.md")
    assert "agreed value       0.666667" in printed
    assert "Agent 7 has joined" in printed
    assert shell(*bed.inside("laptop"), "ip", "route").stdout.count("\n") == 1
