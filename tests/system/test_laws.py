"""Users' laws and goals, and sweeps."""

import csv
import io
import json
import math
import re
import signal
import sys

import numpy as np
import pytest

import lqmesh
import oracle
from sandbox import CONFIGS, PAPER, assert_same_runs, eventually

WEIGHTS = {"q": 2, "r": 1, "alpha": 0.01, "period": 0.1}
LAWS = """import os, random, time
import numpy as np
class Chatty:
    total = 0.0
    def send(self, now):
        self.total += now.listeners + sum(now.ages.values()) + sum(m.sum() for m in now.heard.values())
        if now.random.random() < 0.6:
            return [now.x[0], np.sin(self.total), *now.random.normal(size=now.step % 3)]
    def reference(self, now):
        now.log(total=np.cos(self.total), listeners=now.listeners)
        return now.x + 0.2 * sum(m[0] - now.x + 0.1 * m[1:].sum() for m in now.heard.values())
class Broken:
    def __init__(self, how):
        self.how = how
    def send(self, now):
        return 1 / 0 if (self.how, now.step) == ("send", 3) else [0, 0] if self.how == "long" else now.x
    def control(self, now):
        while (self.how, now.step) == ("hang", 3):
            time.sleep(100)
        if (self.how, now.step) == ("crash", 3):
            os._exit(1)
        return {"nan": np.nan, "shape": [1, 2], "raise": "text"}.get(self.how, 0) if now.step == 3 else 0
def unrepeatable(now):
    return now.x + (now.step > 4) * random.random()
def near_zero(time, states):
    return abs(states["1"][0] - 2 / 3) + (time < 25)
def bad_goal(time, states):
    return states["nobody"]
def slow_goal(*_):
    time.sleep(20)
"""
CONTROL = "q = 2\nr = 1\nalpha = 0.01\nperiod = 0.1\n"
SHORT = 'duration = 3\nspeed = "max"\n'


@pytest.fixture(autouse=True)
def laws(tmp_path):
    (tmp_path / "laws.py").write_text(LAWS)


def test_a_law_with_memory_silence_and_draws_is_the_same_in_run_and_simulate(sandbox):
    script = (
        "[[events]]\nat = 0.5\nkill = 3\n[[events]]\nat = 1\nspawn = 7\nstate = 5\nneighbors = [2, 4]\n"
        "[[events]]\nat = 1.5\nleave = 6\n[[events]]\nat = 2\nunlink = [2, 7]\n"
        "[faults]\nloss = 0.3\n[channel]\ndelay = [0, 0.2]\nloss = 0.2\nnoise = 0.01\n"
    )
    scenario = sandbox.scenario(
        script, control=CONTROL + 'law = "laws.py:Chatty"', run=SHORT + "heal = true"
    )
    ran, simulated = (
        sandbox.run(scenario),
        sandbox.json("simulate", scenario, "--out", "sim.sqlite"),
    )
    assert sandbox.export() == sandbox.export("sim.sqlite")
    run = lqmesh.read(sandbox.folder / "run.sqlite")
    assert ran["messages"] == simulated["messages"] == np.isfinite(run.messages[..., 0]).sum() < 120
    assert list(run.dataframe())[6:] == [
        "listeners",
        "total",
        *(f"message{i}" for i in (1, 2, 3, 4)),
    ]
    found = sandbox.json("verify", "run.sqlite", "--load-laws")
    assert (found["ok"], found["unchecked_steps"]) == (True, 0)
    sandbox("plot", "run.sqlite", "-o", "run.svg")
    assert {"total", "messages"} <= set(
        re.findall(r"<!-- (\w+) -->", (sandbox.folder / "run.svg").read_text())
    )
    sandbox("export", "run.sqlite", "-o", "run.npz")
    np.testing.assert_array_equal(np.load(sandbox.folder / "run.npz")["total"], run.logs["total"])


def test_built_in_agents_hear_a_laws_messages_through_the_channel(sandbox):
    own = f'[agents.2]\nlaw = "{CONFIGS}/triggered.py:Triggered"\nlaw_options = {{ threshold = 0.1, decay = 1 }}\n'
    sandbox.run(
        sandbox.scenario(own + "[channel]\ndelay = 0.2\nloss = 0.3\nnoise = 0.1", run=SHORT)
    )
    sandbox("simulate", "scenario.toml", "--out", "sim.sqlite")
    assert_same_runs(sandbox.folder / "run.sqlite", sandbox.folder / "sim.sqlite")
    found = sandbox.json("verify", "run.sqlite")
    assert (found["ok"], found["steps"], found["unchecked_steps"]) == (True, 150, 30)


@pytest.mark.parametrize(
    ("how", "failed", "reason"),
    [
        ("send", "2", "raised ZeroDivisionError: division by zero at laws.py:16"),
        ("hang", "2", "hangs: no result within 0.5 s at laws.py:19"),
        ("nan", "2", "control() at laws.py:17: the result is not finite"),
        ("shape", "2", "control() at laws.py:17: the result has 2 number(s)"),
        ("long", "13", "the message of agent '2' has the wrong length"),
    ],
)
def test_a_faulty_law_ends_only_its_agent_in_run_and_simulate_alike(sandbox, how, failed, reason):
    own = f'[agents.2]\nlaw = "laws.py:Broken"\nlaw_options.how = "{how}"\nlaw_timeout = 0.5'
    scenario = sandbox.scenario(own, run=SHORT + "timeout = 20")
    ran = sandbox.run(scenario, status=1)
    simulated = sandbox.json("simulate", scenario, "--out", "sim.sqlite", status=1)
    assert ran["failures"] == simulated["failures"]
    assert (list(ran["failures"]), ran["periods"]) == (list(failed), 30)
    assert reason in ran["failures"][failed[0]]
    assert ran["recording_complete"] is simulated["recording_complete"] is True
    assert_same_runs(sandbox.folder / "run.sqlite", sandbox.folder / "sim.sqlite")


def test_verify_names_a_law_that_does_not_repeat(files):
    path = files.scenario('[agents.4]\nlaw = "laws.py:unrepeatable"', run=SHORT)
    recording = lqmesh.simulate(lqmesh.load_scenario(path), files.folder / "run").recording
    assert lqmesh.verify(recording).ok
    failure = lqmesh.verify(recording, load_laws=True).failure
    assert (failure["agent"], failure["period"]) == ("4", 5)
    assert "unrepeatable does not repeat" in failure["what"]


def test_objects_of_a_script_and_the_launchers_file_run_on_other_hosts(sandbox, two_hosts):
    script = """
import json, lqmesh, numpy as np
class Average:
    def reference(self, now):
        return np.mean([now.x, *now.heard.values()], axis=0)
scenario = lqmesh.make_scenario(
    {"kind": "ring", "size": 6}, [1, 2, -1, -2, 1, 3], q=2, r=1, alpha=0.01, period=0.1, duration=2,
    speed="max", law=Average, goal=lambda t, x: t < 1, hosts={"one": {}, "two": {}},
    agents={"1": {"law": lambda now: np.mean([now.x, *now.heard.values()], axis=0)}},
)
print(json.dumps(lqmesh.run(scenario, "run.sqlite").goal))
"""
    goal = json.loads(sandbox("-c", script, command=[sys.executable]).stdout)
    assert (goal["reached"], goal["time"]) == (True, 1.0)
    np.testing.assert_allclose(
        sandbox.states(), oracle.trajectory(oracle.X0, oracle.RING, 20), atol=1e-12
    )
    assert sandbox.json("verify", "run.sqlite", "--load-laws")["steps"] == 120
    sandbox(
        "up",
        sandbox.scenario(two_hosts, control=CONTROL + 'law = "laws.py:Chatty"', run="speed = 5"),
    )
    (sandbox.folder / "laws.py").unlink()
    sandbox("spawn", 7, "--state", 0, "--neighbors", 1)
    sandbox("down")


def test_a_goal_is_in_the_summary_the_check_and_the_report(sandbox):
    arguments = "--set", "run.goal=laws.py:near_zero", "--check"
    scenario = sandbox.scenario()
    for summary in (
        sandbox.run(scenario, *arguments),
        sandbox.json("simulate", scenario, *arguments),
    ):
        assert (summary["goal"]["reached"], summary["goal"]["time"]) == (True, 25)
    sandbox("report", "run.sqlite")
    assert "goal near_zero: reached from 25 s on" in (sandbox.folder / "run.html").read_text()
    assert (
        "not reached"
        in sandbox("simulate", scenario, *arguments, "--duration", 24, status=3).stdout
    )
    sandbox("simulate", scenario, "--set", "run.goal=none", "--duration", 1, "--check")
    failed = sandbox.run(scenario, "--set", "run.goal=laws.py:bad_goal", status=1)
    assert (failed["goal"]["reached"], "laws.py:28" in failed["goal"]["note"]) == (None, True)
    assert "does not load" in sandbox.refuses("run", scenario, "--set", "run.goal=laws.py:nothing")


def test_a_goal_that_hangs_is_given_up(sandbox):
    arguments = sandbox.scenario(), "--set", "run.goal=laws.py:slow_goal"
    goal = sandbox.json("simulate", *arguments, status=1)["goal"]
    assert goal["reached"] is None
    assert "no result within 5 s at laws.py:30" in goal["note"]


def test_containment_is_the_distance_from_the_leaders_hull():
    keys = WEIGHTS | {"goal": "containment", "agents": {i: {"leader": True} for i in "123"}}

    def goal(duration, edges):
        graph, states = {"size": 4, "edges": edges}, [[0, 0], [4, 0], [0, 4], [5, 5]]
        return lqmesh.simulate(
            lqmesh.make_scenario(graph, states, duration=duration, **keys), record=False
        ).goal

    with pytest.warns(UserWarning, match="not connected"):
        assert goal(1, [])["distance"] == pytest.approx(3 * np.sqrt(2))
    # The follower nears (4/3, 4/3) by a factor in each step, and enters the hull at (2, 2).
    steps = np.log((2 - 4 / 3) / (5 - 4 / 3)) / np.log(0.25 + 0.75 * np.exp(0.1 * oracle.gain()))
    assert goal(10, [[1, 4], [2, 4], [3, 4]])["time"] == pytest.approx(np.ceil(steps) / 10)


def test_a_tolerance_below_round_off_is_named():
    with pytest.warns(UserWarning, match="below what round-off allows"):
        lqmesh.load_scenario(PAPER, {"states.values": [1e15] * 6})


def test_a_sweep_lists_every_combination_in_order_with_failures_as_rows(sandbox):
    vary = "--vary", "channel.delay=0,0.3,-1", "--vary", "channel.seed=1..2"
    runs = sandbox.json("sweep", PAPER, *vary, "-o", "sweep.png")["runs"]
    assert [tuple(run["set"].values()) for run in runs] == [
        (d, s) for d in (0, 0.3, -1) for s in (1, 2)
    ]
    assert [run.get("consensus_time") for run in runs] == [18.4, 18.4, 21.1, 21.1, None, None]
    assert "channel.delay must be" in runs[-1]["error"]
    rows = list(
        csv.DictReader(io.StringIO(sandbox("sweep", PAPER, *vary, "--csv", "--jobs", 1).stdout))
    )
    assert [float(row["edge cost"]) for row in rows[:4]] == [
        run["costs"]["edge"] for run in runs[:4]
    ]
    assert "did you mean 'delay'" in sandbox.refuses("sweep", PAPER, "--vary", "channel.dely=0,1")
    scenario = sandbox.scenario('[agents.2]\nlaw = "laws.py:Broken"', run=SHORT)
    runs = sandbox.json("sweep", scenario, "--vary", "agents.2.law_options.how=crash,shape,none")[
        "runs"
    ]
    assert [(run["error"] or "")[:11] for run in runs] == ["its process", "agent 2: it", ""]


def test_a_sweep_on_dask_is_the_one_on_the_cores(sandbox, dask_worker):
    scenario = sandbox.scenario(
        "[channel]\nloss = 0.2", control=CONTROL + 'law = "laws.py:Chatty"', run=SHORT
    )
    command = "sweep", scenario, "--vary", "graph.kind=ring,star", "--vary", "channel.seed=1..4"
    assert sandbox.json(*command) == sandbox.json(*command, "--scheduler", "scheduler.json")


def test_ctrl_c_keeps_the_finished_runs(sandbox):
    (sandbox.folder / "slow.py").write_text(
        "import pathlib, time\ndef law(now, n):\n"
        "    if n == 3:\n        pathlib.Path('reached').touch(), time.sleep(100)\n    return now.x"
    )
    scenario = sandbox.scenario('[agents.1]\nlaw = "slow.py:law"\nlaw_timeout = 200', run=SHORT)
    sweep = sandbox.start(
        "sweep", scenario, "--vary", "agents.1.law_options.n=1..9", "--jobs", 1, "--json"
    )
    eventually((sandbox.folder / "reached").exists)
    sweep.send_signal(signal.SIGINT)
    found = json.loads(sandbox.finish(sweep, status=130).stdout)
    assert (len(found["runs"]), found["complete"]) == (2, False)


def test_an_inner_law_that_diverges_stops_the_whole_simulation():
    class Grows:
        def hold(self, x, neighbors):
            return x

        def input(self, x, held):
            return 0.5 * x

    keys = {"q": 1, "r": 1, "alpha": 1, "period": 4, "duration": 500, "plant": {"rate": 5}}
    scenario = lqmesh.make_scenario([(1, 2)], [3, 0], law=Grows, **keys)
    summary = lqmesh.simulate(scenario, record=False)
    assert "the run diverges" in summary.failures["1"]
    assert summary.periods == math.ceil(math.log(1e100 / 3, 1.1)) // 20


def test_each_agent_that_diverges_in_one_step_is_named():
    def control(now):
        return 0.9 * now.x

    keys = {"q": 1, "r": 1, "alpha": 1, "period": 1, "duration": 500}
    scenario = lqmesh.make_scenario([(1, 2), (2, 3)], [3, 0, -3], law=control, **keys)
    assert list(lqmesh.simulate(scenario, record=False).failures) == ["1", "3"]
