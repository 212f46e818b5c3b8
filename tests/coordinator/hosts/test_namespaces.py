"""Clusters on several hosts, over a real sshd and a real Dask scheduler."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

import doc_examples
import ssh
from lqmesh_agent import __version__
from namespaces import HOSTS, TOOLS, Testbed, ipv4, ipv6, shell
from sandbox import LQMESH, PAPER, ROOT, eventually, need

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
    need(
        os.geteuid() == 0 and ssh.SSHD and all(map(shutil.which, TOOLS)),
        f"root, sshd, {', '.join(TOOLS)}",
    )
    testbed = Testbed(tmp_path_factory.mktemp("testbed"))
    try:
        testbed.build()
        yield testbed
    finally:
        testbed.destroy()


@pytest.fixture
def bed(network, sandbox):
    sandbox.prefix = network.inside("laptop")
    sandbox.env["PATH"] = f"{network.folder}/bin:{sandbox.env['PATH']}"
    yield network
    for name in HOSTS:
        network.firewall(name)


def start_on(sandbox, bed, host, *arguments, **options):
    sandbox.prefix = bed.inside(host)
    try:
        return sandbox.start(*arguments, **options)
    finally:
        sandbox.prefix = bed.inside("laptop")


def python_wrapper(sandbox, before, flags=""):
    path = sandbox.folder / f"my python{flags}"
    path.write_text(f'#!/bin/sh\n{before} {sys.executable} {flags} "$@"\n')
    path.chmod(0o755)
    return f'python = "{path}"'


def one_machines_export(sandbox, scenario=PAPER):
    sandbox.run(scenario, "--local", out="local.sqlite")
    return sandbox.export("local.sqlite")


def test_ssh_gives_the_same_export_as_one_machine(sandbox, bed):
    events = (
        "[[events]]\nat = 2\nkill = 3\n[[events]]\nat = 4\nspawn = 7\nstate = 5\nneighbors = [2, 4]"
    )
    for extra in "", events:
        scenario = sandbox.scenario(THREE + extra)
        assert sandbox.run(scenario)["exact"]
        assert sandbox.export() == one_machines_export(sandbox, scenario)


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
    scenario = sandbox.scenario(THREE, control="q = 2\nr = 1\nalpha = 0.01\nperiod = 0.005")
    launcher = sandbox.start("run", scenario, "--out", "run.sqlite", "--json")
    eventually(sandbox.recorded_steps)
    connections = set()
    for _ in range(3):
        before = set(bed.sockets("robot").split()[4::5])
        bed.firewall(
            "robot", "tcp flags & rst == rst accept", "tcp dport 20000-29999 reject with tcp reset"
        )
        bed.firewall("robot")
        eventually(lambda: bed.sockets("robot").count("ESTAB") >= 6)
        connections |= set(bed.sockets("robot").split()[4::5]) - before
    summary = json.loads(sandbox.finish(launcher).stdout)
    assert connections, "no connection was reset"
    assert (summary["exact"], summary["evictions"]) == (True, 0)
    assert sandbox.export() == one_machines_export(sandbox, scenario)


@pytest.mark.parametrize("clock", ["+1h x1.0002", "-1h x1.1"])
@pytest.mark.punctual
def test_a_wrong_clock_keeps_the_agents_on_the_same_period(sandbox, bed, clock):
    wrapper = python_wrapper(sandbox, f"exec faketime -f '{clock}'")
    hosts = THREE.replace("[hosts.robot]", f"[hosts.robot]\n{wrapper}")
    scenario = sandbox.scenario(hosts, run="duration = 1.2\nspeed = 0.25\nwait = 0.9")
    summary = sandbox.run(scenario)
    assert (summary["exact"], summary["periods"]) == (True, 12)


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


@pytest.fixture
def dask(sandbox, bed):
    command, quiet = [Path(LQMESH).with_name("dask")], {"stderr": subprocess.DEVNULL}
    common = ["--no-dashboard", "--scheduler-file", "scheduler.json"]
    daemons = {
        "laptop": sandbox.start(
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
            sandbox.folder,
        ]
        daemons[name] = start_on(
            sandbox, bed, name, "worker", "--no-nanny", *own, *common, command=command, **quiet
        )
    eventually((sandbox.folder / "scheduler.json").exists, 60)
    yield daemons
    for daemon in daemons.values():
        daemon.kill()
    shutil.rmtree(sandbox.runtime / "dask-scratch-space", ignore_errors=True)


def test_dask_places_agents_and_a_lost_worker_is_a_set_of_killed_agents(sandbox, bed, dask):
    sandbox.run(PAPER, "--scheduler", "scheduler.json", "--workers", 3)
    assert sandbox.export() == one_machines_export(sandbox)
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


def test_split_files_run_by_hand_on_their_hosts(sandbox, bed):
    events = "[[events]]\nat = 2\nleave = 3\n[[events]]\nat = 4\nspawn = 7\nstate = 5\nneighbors = [2, 4]"
    scenario = sandbox.scenario("[hosts.robot]\n[hosts.bravo]\n" + events)
    listing = dict(
        line.split() for line in sandbox("split", scenario, "-o", "fleet").stdout.splitlines()
    )
    agents = [
        start_on(sandbox, bed, address[6:11], "agent", path, "--json")
        for path, address in listing.items()
    ]
    finals = [json.loads(sandbox.finish(agent).stdout) for agent in agents]
    expected = sandbox.run(scenario, "--local")["final"]
    assert {final["id"]: final["state"] for final in finals if final["id"] != "3"} == expected
    assert (sandbox.folder / "fleet/agent-1.toml").read_text().count("tcp://") == 4


def test_strangers_can_neither_read_join_nor_stop(sandbox, bed):
    sandbox("up", sandbox.scenario("[hosts.robot]", run=LIVE), "--out", "run.sqlite")
    status = sandbox.json("status")
    address, keys = status["agents"]["1"]["address"], Path(status["keys"])
    sandbox("keygen", "other")
    # This one knows the cluster's public keys, which CURVE alone would admit.
    informed = json.loads((sandbox.folder / "other/operator.key").read_text())
    informed["public_keys"]["agent"] = json.loads((keys / "agent.key").read_text())["public_keys"][
        "agent"
    ]
    (sandbox.folder / "informed.key").write_text(json.dumps(informed))
    (sandbox.folder / "informed.key").chmod(0o600)
    intruder = [sys.executable, ROOT / "tests/support/intruder.py"]
    for key in "", "other/operator.key", "informed.key":
        assert json.loads(sandbox(address, key, command=intruder).stdout) == {
            "reads": False,
            "dialled": False,
        }
    assert json.loads(sandbox(address, keys / "observer.key", command=intruder).stdout) == {
        "reads": True,
        "dialled": False,
    }
    agent = sandbox.agents()["1"]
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
    assert "--insecure" in sandbox.refuses("agent", *flags)
    assert "demands a key" in sandbox.refuses("agent", *flags, "--insecure")
    assert "rejects this key" in sandbox.refuses("agent", *flags, "--key", "other/agent.key")
    assert "rejects this key" in sandbox.refuses(
        "down", "--address", address, "--key", "informed.key"
    )
    assert "needs agent.key" in sandbox.refuses("agent", *flags, "--key", keys / "observer.key")
    member = sandbox.start("agent", *flags, "--key", keys / "agent.key")
    eventually(lambda: sandbox.neighbors().get("x") == ["1"])
    sandbox("leave", "x", "--address", address, "--key", keys / "operator.key")
    assert "absent" not in sandbox.finish(member).stderr
    sandbox("down")


def test_the_guides_walk_through_works_as_written(sandbox, bed):
    (sandbox.folder / "two-machines.toml").write_text(
        doc_examples.blocks("docs/machines.md", "toml")[0]
    )
    printed = doc_examples.follow(sandbox, "docs/machines.md")
    assert "agreed value       0.666667" in printed
    assert "Agent 7 has joined" in printed
    assert shell(*bed.inside("laptop"), "ip", "route").stdout.count("\n") == 1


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


def test_a_spawn_that_cannot_be_dialled_back_names_the_direction_and_blocks_no_other(sandbox, bed):
    sandbox(
        "up", sandbox.scenario("[hosts.bravo]\n[hosts.robot]\n[agents]\n1.host = 'bravo'", run=LIVE)
    )
    bed.firewall("robot", f"ip saddr {ipv4('bravo')} tcp dport 20000-29999 ct state new drop")
    blocked = sandbox.start("spawn", "e", "--state", 1, "--neighbors", 1, "--host", "robot")
    sandbox("spawn", "f", "--state", 1, "--neighbors", 1, "--host", "bravo")
    assert "host 'bravo' cannot reach host 'robot'" in sandbox.finish(blocked, status=1).stderr
    sandbox("down")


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


def test_names_that_change_or_have_only_ipv6_addresses_work_by_hand(sandbox, bed):
    table = bed.folder / "hosts"
    original = table.read_text()
    scenario = sandbox.scenario(
        "[hosts.near]\n[hosts.far]", run=LIVE, graph="edges = [[1, 2]]", states="values = [1, 2]"
    )

    def start_far(host):
        table.write_text(f"{original}{ipv6('bravo')} near\n{ipv6(host)} far\n")
        if not (sandbox.folder / "fleet").exists():
            sandbox("split", scenario, "-o", "fleet")
        return start_on(sandbox, bed, host, "agent", "fleet/agent-2.toml")

    def linked(host):
        where = "--address", f"[{ipv6(host)}]:20000", "--key", "fleet/operator.key"
        asked = sandbox.start("status", "--json", *where).communicate()[0]
        return asked and json.loads(asked)["agents"].get("2", {}).get("neighbors") == ["1"]

    try:
        far = start_far("robot")
        near = start_on(sandbox, bed, "bravo", "agent", "fleet/agent-1.toml")
        eventually(lambda: linked("robot"))
        far.kill()
        far = start_far("charlie")
        eventually(lambda: linked("charlie"))
    finally:
        table.write_text(original)
    for agent in far, near:
        agent.terminate()
        sandbox.finish(agent)
