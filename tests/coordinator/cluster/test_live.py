"""Background clusters, changed from outside while they run."""

import json
import os
import signal
import sys
import threading

import msgpack
import numpy as np
import psutil
import pytest
import zmq

import oracle
from lqmesh.cluster import discovery
from lqmesh.cluster.commands import ask
from lqmesh.hosts import registry
from lqmesh_agent.messages import wire
from lqmesh_agent.process import scheduling
from sandbox import CONFIGS, eventually, free_addresses

RING = {str(i + 1): sorted([str((i + 1) % 6 + 1), str((i - 1) % 6 + 1)]) for i in range(6)}


def up(sandbox, speed="5", period=0.1, more=""):
    speed = '"max"' if speed == "max" else speed
    sandbox(
        "up",
        sandbox.scenario(run=f"speed = {speed}\n{more}"),
        "--period",
        period,
        "--out",
        "run.sqlite",
    )
    return sandbox.agents()


def assert_stepping(sandbox, *names):
    before = sandbox.agents()
    eventually(
        lambda: all(
            a["period"] > before[n]["period"] + 3 for n, a in sandbox.agents().items() if n in names
        )
    )


def evictions(sandbox):
    return sorted((e.agent, e.detail["peer"], e.detail["cause"]) for e in sandbox.events("evicted"))


@pytest.mark.parametrize(("speed", "transport"), [("5", "ipc"), ("max", "ipc"), ("5", "tcp")])
def test_kill_spawn_rewire_and_leave(sandbox, speed, transport):
    agents = up(sandbox, speed, more=f'transport = "{transport}"')
    assert sandbox.neighbors() == RING
    sandbox("kill", 3)
    eventually(lambda: not psutil.pid_exists(agents["3"]["pid"]))
    assert not sandbox.agents()["3"]["alive"]
    sandbox("spawn", 7, "--state", 50, "--neighbors", "2,4")
    sandbox("spawn", 3, "--state", -5, "--neighbors", "7", "--q", 8)
    sandbox("link", 1, 4)
    sandbox("unlink", 1, 2)
    sandbox("leave", 5)
    expected = {
        "1": ["4", "6"],
        "2": ["7"],
        "3": ["7"],
        "4": ["1", "7"],
        "6": ["1"],
        "7": ["2", "3", "4"],
    }
    eventually(lambda: sandbox.neighbors() == expected)
    eventually(lambda: sandbox.spread() < 0.5, 60)
    assert sandbox.agents()["3"]["gain"] == pytest.approx(oracle.gain(q=8))
    assert "dead" in sandbox("status").stdout
    sandbox("down")
    assert evictions(sandbox) == [("2", "3", "closed"), ("4", "3", "closed")]
    assert {e.detail["cause"] for e in sandbox.events("unlinked")} == {"command", "left"}
    starts = {(e.agent, e.detail["peer"]): e.period for e in sandbox.events("linked")}
    # A paced link starts late at one end if a busy host delays its handshake.
    assert all(starts[b, a] == period or speed != "max" for (a, b), period in starts.items())
    assert float(next(iter(sandbox.rows()["7"].values()))["x"]) == 50
    assert "agent 2 evicted 3 (closed)" in (sandbox.folder / "run.sqlite.log").read_text()


@pytest.mark.punctual
def test_an_outside_kill_is_noticed_within_two_periods(sandbox):
    agents = up(sandbox, "1", period=0.05)
    os.kill(agents["3"]["pid"], signal.SIGKILL)
    assert_stepping(sandbox, *"12456")
    sandbox("down")
    assert evictions(sandbox) == [("2", "3", "closed"), ("4", "3", "closed")]
    rows = sandbox.rows()
    assert all(event.period <= max(rows["3"]) + 1 + 2 for event in sandbox.events("evicted"))
    assert all(list(rows[name]) == list(range(len(rows[name]))) for name in "12456")


@pytest.mark.parametrize("speed", ["5", "max"])
def test_only_a_stopped_agent_is_evicted_and_it_comes_back(sandbox, speed):
    agents = up(sandbox, speed, more="timeout = 1")
    os.kill(agents["3"]["pid"], signal.SIGSTOP)
    eventually(lambda: len(evictions(sandbox)) == 2)
    sandbox("spawn", 7, "--state", 20, "--neighbors", 1)
    assert_stepping(sandbox, *"124567")
    assert [sandbox.agents()["3"][key] for key in ("alive", "responding")] == [True, False]
    os.kill(agents["3"]["pid"], signal.SIGCONT)
    eventually(lambda: sandbox.neighbors()["3"] == ["2", "4"] and sandbox.spread() < 1e-3, 60)
    sandbox("down")
    assert evictions(sandbox) == [("2", "3", "timeout"), ("4", "3", "timeout")]


def test_an_agent_that_waits_for_a_core_is_given_that_much_longer_to_answer(sandbox, monkeypatch):
    pid = up(sandbox)["3"]["pid"]
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(sandbox.runtime))
    monkeypatch.setattr(scheduling, "queueing_delay_s", lambda: 60.0)
    os.kill(pid, signal.SIGSTOP)
    threading.Timer(2 * discovery.PATIENCE_S, os.kill, (pid, signal.SIGCONT)).start()
    answers = discovery.Discovery(registry.find(None), None).survey()
    sandbox("down")
    assert sorted(answer["id"] for answer in answers.values()) == [*"123456"]


def test_agents_outlive_every_other_process_and_down_still_cleans_up(sandbox):
    pids = {agent["pid"] for agent in up(sandbox).values()}
    others = [process for process in sandbox.processes() if process.pid not in pids]
    assert len(others) == 2
    for process in others:
        process.kill()
    assert_stepping(sandbox, *"123456")
    assert sandbox.json("status")["observer"] is None
    sandbox("kill", 1)
    sandbox("spawn", 8, "--state", 0, "--neighbors", "2,6")
    os.kill(sandbox.agents()["4"]["pid"], signal.SIGSTOP)
    sandbox("down")
    assert sandbox.recorded_steps() > 0


def test_down_cleans_up_after_everything_has_crashed(sandbox):
    up(sandbox)
    for process in sandbox.processes():
        process.kill()
    eventually(lambda: not sandbox.processes())
    assert "no cluster is running" in sandbox.refuses("status")
    sandbox("down")


def test_wrong_names_are_refused(sandbox):
    assert "no cluster is running" in sandbox.refuses("down")
    assert "name" in sandbox.refuses("up", CONFIGS / "live.toml", "--cluster", "../x")
    for name in "one", "two":
        sandbox("up", CONFIGS / "live.toml", "--cluster", name, "--no-observer")
    assert "running already" in sandbox.refuses("up", CONFIGS / "live.toml", "--cluster", "one")
    assert "--cluster" in sandbox.refuses("status")
    assert "'three' is not running" in sandbox.refuses("kill", 1, "--cluster", "three")
    sandbox("down", "--cluster", "two")
    assert "no live agent '9'" in sandbox.refuses("kill", 9)
    assert "no live agent '9'" in sandbox.refuses("spawn", 7, "--state", 1, "--neighbors", "1,9")
    assert "'2' is alive" in sandbox.refuses("spawn", 2, "--state", 1, "--neighbors", 5)
    assert "2 coordinate(s)" in sandbox.refuses("spawn", 7, "--state", "1,2", "--neighbors", 5)
    assert "finite" in sandbox("spawn", 7, "--state", "nan", "--neighbors", 5, status=2).stderr
    assert "two different" in sandbox.refuses("link", 1, 1)
    assert sandbox.neighbors() == RING
    sandbox("down")


def test_a_foreground_run_can_be_changed_too(sandbox):
    launcher = sandbox.start("run", CONFIGS / "live.toml", "--out", "run.sqlite", "--json")
    eventually(sandbox.recorded_steps)
    sandbox("kill", 1)
    sandbox("spawn", "new", "--state", 0, "--neighbors", "2,6")
    launcher.terminate()
    assert list(json.loads(sandbox.finish(launcher).stdout)["final"]) == [*"23456", "new"]


def by_hand(sandbox, name, address, neighbors, state, *more):
    flags = [
        "--id",
        name,
        "--listen",
        address,
        "--state",
        state,
        "--q",
        2,
        "--r",
        1,
        "--alpha",
        0.01,
    ]
    return sandbox.start("agent", *flags, *(f"--neighbor={n}" for n in neighbors), "--json", *more)


def test_agents_started_by_hand_in_any_order_are_exact(sandbox):
    addresses = free_addresses(3)
    (sandbox.folder / "b.toml").write_text(
        f'id = "b"\nlisten = "{addresses[1]}"\nneighbors = ["{addresses[0]}", "{addresses[2]}"]\n'
        'state = 2\nq = 2\nr = 1\nalpha = 0.01\nperiod = 0.1\nspeed = "max"\nduration = 1'
    )
    timing = "--period", 0.1, "--speed", "max", "--duration", 1
    last = by_hand(sandbox, "c", addresses[2], addresses[1:2], 6, *timing)
    eventually(lambda: ask(addresses[2:], "status"))
    middle = sandbox.start("agent", "b.toml", "--json")
    eventually(lambda: ask(addresses[1:2], "status"))
    first = by_hand(sandbox, "a", addresses[0], addresses[1:2], 1, *timing)
    finals = [json.loads(sandbox.finish(agent).stdout)["state"] for agent in (first, middle, last)]
    np.testing.assert_allclose(
        finals, oracle.trajectory([1, 2, 6], [(0, 1), (1, 2)], 10)[-1], atol=1e-12
    )


@pytest.mark.parametrize("transport", ["ipc", "tcp"])
def test_a_spawn_finds_an_agent_that_has_joined_by_hand_elsewhere(sandbox, transport):
    agents = up(sandbox, more=f'transport = "{transport}"')
    timing = "--period", 0.1, "--speed", 5
    stranger = by_hand(sandbox, "x", *free_addresses(1), [agents["1"]["address"]], 0, *timing)
    eventually(lambda: sandbox.neighbors().get("x") == ["1"])
    assert "'x' is alive" in sandbox.refuses("spawn", "x", "--state", 1, "--neighbors", 4)
    sandbox("spawn", "y", "--state", 1, "--neighbors", "x")
    sandbox("down")
    sandbox.finish(stranger)


def test_a_spawn_asks_only_its_neighbors_while_the_launcher_knows_every_agent(sandbox):
    up(sandbox)
    script = """
import runpy
from lqmesh.cluster.discovery import Discovery

ask = Discovery.ask
Discovery.ask = lambda self, to, verb: print("asks", len(to)) or ask(self, to, verb)
runpy.run_module("lqmesh", run_name="__main__")
"""
    for name, neighbors in ("a", "1,3"), ("b", "a,4"):
        arguments = "spawn", name, "--state", 1, "--neighbors", neighbors
        said = sandbox("-c", script, *arguments, command=[sys.executable]).stdout.splitlines()
        assert {line for line in said if line.startswith("asks")} == {"asks 2", "asks 1"}
    sandbox("down")


def test_a_stranger_joins_by_hand_and_a_late_observer_finds_everyone(sandbox):
    agents = up(sandbox, more='transport = "tcp"')
    observer = sandbox.start("observe", agents["5"]["address"], "--out", "late.sqlite")
    eventually(lambda: sandbox.recorded_steps("late.sqlite"))
    address, spare = free_addresses(2)
    neighbors = [agents["1"]["address"]]
    wrong = by_hand(sandbox, "x", spare, neighbors, 1, "--period", 0.2, "--speed", 5)
    assert "has period 0.2, but '1' has period 0.1" in sandbox.finish(wrong, status=2).stderr
    twin = by_hand(sandbox, "2", spare, neighbors, 1, "--period", 0.1, "--speed", 5)
    assert "held by a live agent" in sandbox.finish(twin, status=2).stderr
    stranger = by_hand(sandbox, "x", address, neighbors, 1, "--period", 0.1, "--speed", 5)
    eventually(lambda: sandbox.neighbors().get("x") == ["1"] and "x" in sandbox.rows("late.sqlite"))
    stranger.send_signal(signal.SIGINT)
    sandbox.finish(stranger)
    sandbox("down")
    sandbox.finish(observer)
    assert list(sandbox.rows("late.sqlite")) == [*"123456", "x"]
    assert evictions(sandbox) == []


def test_junk_on_an_agents_socket_is_counted_and_harmless(sandbox):
    address = up(sandbox)["1"]["address"]
    junk = [
        b"C\xc1",
        b"junk",
        b"\x01W\xc1",
        b"C" + msgpack.packb([wire.VERSION, "command", b"t", "explode", None]),
    ]
    with zmq.Context() as context, context.socket(zmq.XSUB) as socket:
        socket.linger = 0
        socket.connect(address)
        for frame in [*junk, b"C" + bytes(wire.MAX_COMMAND_BYTES + 1)]:
            socket.send(frame)
        wanted = {"dropped_malformed": 4, "dropped_oversized": 1}
        eventually(lambda: sandbox.agents()["1"]["counts"].items() >= wanted.items())
    assert_stepping(sandbox, "1")
    sandbox("down")


def test_a_dead_agent_stays_listed_when_a_newcomer_takes_its_port(sandbox):
    [address] = free_addresses(1)
    port = address.rpartition(":")[2]
    run = f'transport = "tcp"\nports = [{port}, {port}]'
    lone = sandbox.scenario(run=run, graph='nodes = ["old"]\nedges = []', states="values = [1]")
    sandbox("up", lone, "--out", "run.sqlite")
    sandbox("kill", "old")
    sandbox("spawn", "new", "--state", 2)
    listed = {name: (agent["alive"], agent["address"]) for name, agent in sandbox.agents().items()}
    sandbox("down")
    assert listed == {"old": (False, None), "new": (True, address)}


def test_a_cluster_of_another_release_is_named_as_such(sandbox):
    home = sandbox.runtime / f"lqmesh.{os.getuid()}" / "old"
    home.mkdir(parents=True)
    (home / "cluster.json").write_text('{"name": "old", "character": {}}')
    assert "another release of lqmesh started 'old'" in sandbox.refuses("status")
    sandbox("up", CONFIGS / "live.toml", "--cluster", "old")
    sandbox("down")
