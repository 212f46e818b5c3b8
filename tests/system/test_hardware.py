"""Real plants, and agents inside a user's own program."""

import json
import signal
import sys
import time

import numpy as np
import pytest

import lqmesh
from sandbox import CONFIGS, eventually, free_addresses

DRIVER = """
import math, time

class Plant:
    def __init__(self, fault=None):
        self.fault, self.calls, self.log = fault, 0, open("plant.log", "w", buffering=1)

    def read(self):
        self.calls += 1
        if self.fault == "size":
            return [0, 0]
        if self.calls > 30:
            if self.fault == "raise":
                raise OSError("the cable is out")
            if self.fault == "hang":
                time.sleep(600)
            if self.fault == "nan":
                return math.nan
        return 1.0

    def apply(self, u):
        print("apply", file=self.log)

    def stop(self):
        print("stop", file=self.log)

class Incomplete:
    def read(self): ...
"""


def with_plant(sandbox, plant, run="speed = 1"):
    (sandbox.folder / "agent.py").write_text(DRIVER)
    return sandbox.scenario(f"[agents.3]\nplant = {plant}", run=run)


def calls(sandbox):
    path = sandbox.folder / "plant.log"
    return path.read_text().split() if path.exists() else []


@pytest.mark.punctual
def test_the_mock_robot_example_runs(sandbox):
    assert sandbox.run(CONFIGS / "mock-robot.toml", "--check")["agents"] == 6


@pytest.mark.punctual
def test_a_robot_joins_a_formation_and_is_stopped_when_its_sensor_fails(sandbox):
    robot = sandbox.start(CONFIGS / "mock_robot.py", "--noise", 0.005, command=[sys.executable])
    text = (CONFIGS / "mock-robot.toml").read_text().replace("duration = 6.0", "")
    text = text.replace("noise = 0.005", f"port = {robot.stdout.readline()}".strip())
    (sandbox.folder / "robot.toml").write_text(
        text.replace('"mock_robot.py', f'"{CONFIGS}/mock_robot.py')
    )
    launcher = sandbox.start("run", "robot.toml", "--out", "run.sqlite", "--json")
    eventually(lambda: sandbox.recorded_steps() and sandbox.events("consensus"))
    robot.send_signal(signal.SIGUSR1)
    words = sandbox.finish(robot).stdout.split()
    [failed] = eventually(lambda: sandbox.events("failed"))
    eventually(lambda: sandbox.recorded_steps() > failed.period + 10)
    launcher.terminate()
    summary = json.loads(sandbox.finish(launcher, status=1).stdout)
    assert words[:2] == ["stopped", "at"]
    assert np.array(words[2:], float) - summary["final"]["4"] == pytest.approx([4, 0], abs=0.1)
    assert "not finite" in summary["failures"]["1"]
    assert (summary["agents"], summary["evictions"]) == (5, 0)
    assert sandbox.json("verify", "run.sqlite")["ok"]
    sandbox("plot", "run.sqlite")


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("raise", "OSError: the cable is out at agent.py:14"),
        ("hang", "hangs"),
        ("nan", "not finite"),
    ],
)
@pytest.mark.punctual
def test_a_failing_plant_is_stopped_and_its_agent_leaves(sandbox, fault, reason):
    plant = f'{{ driver = "agent.py:Plant", rate = 50, timeout = 0.5, options = {{ fault = "{fault}" }} }}'
    summary = sandbox.run(with_plant(sandbox, plant, run="duration = 2.5"), status=1)
    assert reason in summary["failures"]["3"]
    assert (summary["agents"], summary["periods"], summary["evictions"], calls(sandbox)[-1]) == (
        5,
        25,
        0,
        "stop",
    )


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL, "down"])
def test_every_way_of_ending_a_run_stops_the_plant(sandbox, how):
    launcher = sandbox.start(
        "up" if how == "down" else "run", with_plant(sandbox, '"agent.py:Plant"'), "--no-observer"
    )
    eventually(lambda: "apply" in calls(sandbox))
    if how == "down":
        sandbox.finish(launcher)
        sandbox("down")
    else:
        launcher.send_signal(how)
    eventually(lambda: not sandbox.processes())
    assert (calls(sandbox)[-1], calls(sandbox).count("stop")) == ("stop", 1)


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ('"absent.py:Plant"', "absent.py"),
        ('"absent:Plant"', "No module named 'absent'"),
        ('"agent.py:Plnat"', "has no attribute 'Plnat'"),
        ('"agent.py:Incomplete"', "lacks the method apply, stop"),
        (
            '{ driver = "agent.py:Plant", options = { fault = "size" } }',
            "has 2 number(s), but the scenario needs 1",
        ),
    ],
)
def test_a_plugin_that_does_not_fit_is_refused_before_any_step(sandbox, plant, message):
    refusal = sandbox.refuses("run", with_plant(sandbox, plant), "--out", "run.sqlite")
    assert "agent 3" in refusal
    assert message in refusal
    assert "apply" not in calls(sandbox)
    assert not (sandbox.folder / "run.sqlite").exists()


def test_only_its_own_agent_loads_a_plant(sandbox):
    scenario = with_plant(sandbox, '"agent.py:Plant"', run="duration = 1")
    assert "needs speed = 1" in sandbox.refuses("run", scenario, "--speed", "max")
    assert "drives no real plant" in sandbox("simulate", scenario).stderr
    sandbox("analyze", scenario)
    assert calls(sandbox) == []
    assert not (sandbox.folder / "plant.log").exists()


def test_agents_embedded_in_a_loop_agree():
    one, other = free_addresses(2)
    shared = {"q": 100, "r": 1, "alpha": 0.01, "period": 0.05, "plant": {"timeout": 10}}
    x, deadline = np.array([0.0, 4.0]), time.monotonic() + 30
    with (
        lqmesh.Agent(id="a", listen=one, neighbors=[other], state=x[0], **shared) as a,
        lqmesh.Agent(id="b", listen=other, state=x[1], offset=1, **shared) as b,
    ):
        while abs(x[1] - 1 - x[0]) > 1e-3:
            assert time.monotonic() < deadline
            x += 0.005 * np.concatenate([a.update(x[0]), b.update(x[1])])
            time.sleep(0.005)
        assert (a.neighbors, b.neighbors) == (["b"], ["a"])
    assert not a.running
    assert 0 < x[0] < 3
