"""No row is lost to a kill, and every command says the same of those that are lost otherwise."""

import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import lqmesh
from recording_faults import Trial
from sandbox import CONFIGS, PAPER, eventually, free_addresses

LIVE = CONFIGS / "live.toml"
FLAGS = "--q", 2, "--r", 1, "--alpha", 0.01, "--period", 0.1


def assert_whole(sandbox, name="run.sqlite"):
    found = sandbox.json("verify", name)
    assert (found["ok"], found["gaps"], found["unchecked_steps"]) == (True, [], 0)
    assert found["recording_complete"]


def kill_observer(sandbox):
    os.kill(sandbox.json("status")["observer"]["pid"], signal.SIGKILL)
    eventually(lambda: sandbox.json("status")["observer"] is None)


@pytest.mark.parametrize("seed", [0, 1, 3, 7, 10, 11])
def test_seeded_kills_and_resets(sandbox, two_hosts, seed):
    Trial(sandbox, seed).run()


@pytest.mark.parametrize("pace", ["faults.delay=0.02", "run.speed=max", "run.speed=5"])
def test_every_row_that_a_neighbor_used_outlives_an_outside_kill(sandbox, pace):
    arguments = "--speed", "max", "--set", pace, "--out", "run.sqlite", "--json"
    launcher = sandbox.start("run", LIVE, *arguments)
    eventually(sandbox.recorded_steps)
    os.kill(sandbox.agents()["4"]["pid"], signal.SIGKILL)
    eventually(lambda: len(sandbox.events("evicted")) == 2)
    launcher.terminate()
    summary = json.loads(sandbox.finish(launcher).stdout)
    assert (summary["recording_complete"], summary["gaps"]) == (True, [])
    assert_whole(sandbox)


def test_newcomers_are_recorded_from_their_first_rows_whether_linked_or_not(sandbox):
    sandbox("up", LIVE, "--speed", 2, "--out", "run.sqlite")
    sandbox("spawn", 8, "--state", 9)
    sandbox("spawn", 9, "--state", 0, "--neighbors", 8)
    sandbox("down")
    rows = sandbox.rows()
    assert [float(rows[name][min(rows[name])]["x"]) for name in "89"] == [9, 0]
    assert_whole(sandbox)


@pytest.mark.parametrize("resumed", [True, False])
def test_a_killed_observers_recording_is_resumed_or_finished_by_down(sandbox, resumed):
    sandbox("up", LIVE, "--speed", 10, "--out", "run.sqlite")
    assert "has an observer already" in sandbox.refuses("observe", "--resume")
    kill_observer(sandbox)
    sandbox("kill", 3)
    status = sandbox.json("status")
    assert status["recording_complete"] is False
    assert "observe --cluster live --resume" in sandbox("status").stdout
    assert "lqmesh down" in sandbox.refuses("simulate", PAPER, "--out", "run.sqlite", "--force")
    if resumed:
        observer = sandbox.start("observe", "--cluster", "live", "--resume")
        eventually(lambda: sandbox.recorded_steps() > status["agents"]["1"]["period"])
        status = sandbox.json("status")
        assert (status["observer"], status["gaps"]) == ({"pid": observer.pid}, [])
    assert "gap" not in sandbox("down").stdout
    assert_whole(sandbox)
    assert len(sandbox.events("split", "merged", "consensus")) <= 1
    assert not (sandbox.folder / "run.sqlite-lock").exists()


def test_a_run_that_ends_unobserved_keeps_its_rows_until_they_are_fetched(sandbox):
    sandbox("up", LIVE, "--duration", 2, "--out", "run.sqlite")
    sandbox.processes("lqmesh.observer.process")[0].kill()
    eventually(lambda: not sandbox.processes())
    sandbox("up", LIVE, "--out", "next.sqlite")
    assert sandbox.states().shape == (21, 6)
    second = sandbox.start("observe", "--out", "second.sqlite")
    eventually(lambda: sandbox.recorded_steps("second.sqlite"))
    sandbox("down")
    sandbox.finish(second)
    assert sandbox.export("second.sqlite") == sandbox.export("next.sqlite")


def test_a_host_that_is_lost_with_its_disk_is_a_gap_and_a_failure_everywhere(sandbox, two_hosts):
    scenario = sandbox.scenario(two_hosts, run="speed = 5\nduration = 600")
    launcher = sandbox.start("run", scenario, "--out", "run.sqlite", "--json")
    eventually(lambda: sandbox.recorded_steps() and len(sandbox.rows()) == 6)
    lost = {name: a["pid"] for name, a in sandbox.agents().items() if a["host"] == "two"}
    [entry] = sandbox.runtime.glob("lqmesh.*/*/cluster.json")
    shutil.rmtree(json.loads(entry.read_text())["hosts"]["two"]["run_dir"])
    next(p for p in sandbox.processes() if p.pid in lost.values()).parent().kill()
    eventually(lambda: len(sandbox.events("evicted")) == 2)
    sandbox("down")
    summary = json.loads(sandbox.finish(launcher, status=1).stdout)
    assert (summary["recording_complete"], summary["costs"], summary["exact"]) == (
        False,
        None,
        False,
    )
    assert summary["failures"].keys() == {gap["agent"] for gap in summary["gaps"]} == lost.keys()
    rows = sandbox.rows()
    assert all(gap["first_period"] == len(rows[gap["agent"]]) for gap in summary["gaps"])
    assert sandbox.json("verify", "run.sqlite")["gaps"] == summary["gaps"]
    sandbox("report", "run.sqlite")
    for text in sandbox("verify", "run.sqlite").stdout, (sandbox.folder / "run.html").read_text():
        assert text.count("whether it went on is unknown") == 3


@pytest.mark.parametrize("observer", [["--out", "run.sqlite"], ["--no-observer"]])
def test_a_run_whose_agents_were_all_killed_fails(sandbox, observer):
    launcher = sandbox.start("run", PAPER, "--speed", 2, "--json", *observer)
    eventually(lambda: list(sandbox.runtime.glob("lqmesh-*/*.journal")))
    agents = eventually(lambda: running_agents(sandbox))
    for agent in agents.values():
        os.kill(agent["pid"], signal.SIGKILL)
    summary = json.loads(sandbox.finish(launcher, status=1).stdout)
    assert (summary["agents"], summary["exact"], len(summary["failures"])) == (0, False, 6)
    assert summary["periods"] >= agents["1"]["period"] > 0


def running_agents(sandbox):
    stdout = sandbox.start("status", "--json").communicate()[0]
    agents = json.loads(stdout or "{}").get("agents", {})
    return agents if all(agent["period"] for agent in agents.values()) else None


def test_a_killed_agents_stale_samples_still_count_against_exactness(sandbox):
    """Only agent 6 misses samples, and it is killed before it has passed on any count."""
    (sandbox.folder / "sitecustomize.py").write_text(
        "import os\n"
        "from lqmesh_agent.protocol.stepping import Stepping\n"
        "take_step = Stepping._take_step\n"
        "def die_after_a_stale_sample(self):\n"
        "    if (self._clock.step, self._dynamics.state) == (0, 3):\n"
        "        self._reporter.mark_inexact()\n"
        "        os.kill(os.getpid(), 9)\n"
        "    take_step(self)\n"
        "Stepping._take_step = die_after_a_stale_sample\n"
    )
    sandbox.env["PYTHONPATH"] = str(sandbox.folder)
    summary = sandbox.json("run", PAPER, "--no-observer")
    assert (summary["agents"], summary["exact"]) == (5, False)


def test_observing_nobody_says_so_and_its_empty_recording_does_not_verify(sandbox):
    [address] = free_addresses(1)
    observer = sandbox.start("observe", address, "--out", "run.sqlite")
    assert "Recording to" in observer.stderr.readline()
    assert f"{address}: nobody answers" in observer.stderr.readline()
    observer.send_signal(signal.SIGINT)
    assert "is empty" in sandbox.finish(observer, status=1).stderr
    assert "no step" in sandbox("verify", "run.sqlite", status=1).stdout


def test_an_agent_that_was_started_by_hand_loses_no_row_to_a_kill(sandbox):
    one, other = free_addresses(2)
    flags = *FLAGS, "--speed", "max", "--state"
    a = sandbox.start("agent", "--id", "a", "--listen", one, "--neighbor", other, *flags, 0)
    b = sandbox.start("agent", "--id", "b", "--listen", other, "--neighbor", one, *flags, 4)
    observer = sandbox.start("observe", one, "--out", "run.sqlite")
    eventually(
        lambda: (
            sandbox.recorded_steps() and len(lqmesh.read(sandbox.folder / "run.sqlite").ids) == 2
        )
    )
    b.kill()
    eventually(lambda: sandbox.events("evicted"))
    sandbox("down", "--address", one)
    sandbox.finish(a)
    sandbox.finish(observer)
    assert_whole(sandbox)
    assert not list((sandbox.folder / "state").rglob("*.journal"))


def test_a_plant_of_two_hundred_coordinates_is_recorded_and_can_be_tuned(sandbox):
    eye = np.eye(200).tolist()
    scenario = sandbox.scenario(
        f"[plant]\nA = {np.zeros((200, 200)).tolist()}\nB = {eye}\n"
        "[[events]]\nat = 0.2\ntune = 2\nq = 3",
        control=f"Q = {eye}\nR = {eye}\nalpha = 0.01\nperiod = 0.1",
        run="speed = 1",
        graph='kind = "ring"\nsize = 3',
        states="random = { size = 200 }",
    )
    sandbox("up", scenario, "--out", "run.sqlite")
    eventually(lambda: sandbox.events("tuned"), 60)
    assert "K1" in sandbox("tune", 1, "--q", 5).stdout
    assert all(agent["responding"] for agent in sandbox.agents().values())
    sandbox("down")
    assert_whole(sandbox)


@pytest.mark.parametrize("away", [False, True])
def test_a_host_that_comes_back_with_an_empty_disk_is_recorded_again(sandbox, two_hosts, away):
    sandbox("up", sandbox.scenario(two_hosts, run="speed = 2"), "--out", "run.sqlite")
    eventually(lambda: sandbox.recorded_steps() and len(sandbox.rows()) == 6)
    status = sandbox.json("status")
    lost = {name: agent for name, agent in status["agents"].items() if agent["host"] == "two"}
    name, other = min(lost), min(status["agents"].keys() - lost)
    if away:
        os.kill(status["observer"]["pid"], signal.SIGKILL)
        sandbox("spawn", "x", "--state", 0, "--neighbors", name, "--host", "one")
    entry = json.loads(Path(status["keys"], "cluster.json").read_text())
    shutil.rmtree(entry["hosts"]["two"]["run_dir"])
    for agent in lost.values():
        os.kill(agent["pid"], signal.SIGKILL)
    steps = sandbox.recorded_steps()
    eventually(lambda: away or sandbox.recorded_steps() > steps + 20)
    sandbox("spawn", name, "--state", 0, "--neighbors", other, "--host", "two")
    joined = sandbox.agents()[name]["period"]
    observer = sandbox.start("observe", "--resume") if away else None
    # By then, an observer that looks for the dead agent's address has given up and said so.
    eventually(lambda: max(sandbox.rows()[name]) > joined + 120 * away)
    assert sandbox.json("status")["unreached"] == {}
    sandbox("down")
    if observer:
        sandbox.finish(observer)
