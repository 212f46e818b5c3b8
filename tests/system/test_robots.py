"""Moving references, real leaders, and keeping apart."""

import json
import sys
import warnings

import numpy as np
import pytest

import crowds
import lqmesh
from lqmesh_agent.control.safety import Guard
from lqmesh_agent.model import Model
from sandbox import CONFIGS, PAPER, assert_same_runs, by_id, eventually, whole

SWAP = CONFIGS / "swap.toml"
MOVING = {
    "double integrator": (
        [[0, 1], [0, 0]],
        0.975911102038,
        (2.133263749061, 1.049938562535),
        (100.6666666667, 0.5),
    ),
    "oscillator": (
        [[0, 1], [-1, 0]],
        0.981463845036,
        (1.309079661518, -0.572144068934),
        (-0.111856865269, 0.825792035646),
    ),
}
PLANTS = """import pathlib, time
class Standing:
    def read(self):
        return [3.0]
    def apply(self, u):
        with open("inputs", "a") as log:
            print(u[0], file=log)
    def stop(self):
        pass
class Steered:
    def read(self):
        self.calls = getattr(self, "calls", 0) + 1
        return [min(5.0, 3 + 0.05 * self.calls)]
    def apply(self, u=None):
        pathlib.Path("commanded").touch()
    stop = apply
"""
LAWS = """def control(now):
    return 3 * sum(m - now.x for m in now.heard.values())
class Inner:
    def hold(self, x, neighbors):
        return neighbors.mean(axis=0)
    def input(self, x, reference):
        return 4 * (reference - x) + [0.2, 0]
def fails(now):
    return (now.x + sum(now.heard.values())) / 3 if now.step < 20 else 1 / 0
"""


def flock(a, **keys):
    states = list(zip([1, 2, -1, -2, 1, 3], [1, 0, 0, 0, 0, 2], strict=True))
    ring = [(i, i % 6 + 1) for i in range(1, 7)]
    weights = {"Q": [1, 1], "R": 1, "alpha": 0.1, "period": 0.1, "duration": 200, "speed": "max"}
    return lqmesh.make_scenario(ring, states, plant={"A": a, "B": [[0], [1]]}, **weights | keys)


@pytest.mark.parametrize("plant", MOVING)
def test_a_moving_reference_meets_the_closed_form(sandbox, plant):
    a, slowest, tenth, last = MOVING[plant]
    scenario = flock(a, reference="moving")
    assert lqmesh.analyze(scenario).contraction == pytest.approx(slowest, abs=1e-9)
    for play in lqmesh.run, lqmesh.simulate:
        play(scenario, path := sandbox.folder / f"{play.__name__}.sqlite")
        states = by_id(window := whole(path), window.states)["1"]
        assert states[[10, 2000]] == pytest.approx(np.array([tenth, last]), abs=1e-9)
        assert lqmesh.verify(path).steps == 12000


def test_a_constant_reference_that_brakes_a_flock_is_named_unless_it_is_chosen():
    a = MOVING["double integrator"][0]
    with pytest.warns(UserWarning, match='reference = "moving"'):
        lqmesh.simulate(flock(a, duration=1), record=False)
    with warnings.catch_warnings(action="error"):
        lqmesh.simulate(flock(a, duration=1, reference="constant"), record=False)


def test_a_real_leader_holds_its_first_reading_and_not_the_placeholder(sandbox):
    (sandbox.folder / "plants.py").write_text(PLANTS)
    table = '[agents.1]\nleader = true\nplant = "plants.py:Standing"'
    sandbox.run(sandbox.scenario(table, run="duration = 10\nspeed = 10"))
    assert set(np.loadtxt(sandbox.folder / "inputs")) == {0}
    assert sandbox.json("verify", "run.sqlite")["ok"]


def test_an_observed_leader_is_followed_and_never_commanded(sandbox):
    (sandbox.folder / "plants.py").write_text(PLANTS)
    table = '[agents.1]\nleader = "observed"\nplant = { driver = "plants.py:Steered", rate = 5 }'
    summary = sandbox.run(
        sandbox.scenario(
            table,
            run="duration = 90\nspeed = 15",
            control="q = 50\nr = 1\nalpha = 0.01\nperiod = 0.1",
        )
    )
    assert list(summary["final"].values()) == pytest.approx([5] * 6, abs=0.01)
    assert not (sandbox.folder / "commanded").exists()
    assert sandbox.json("verify", "run.sqlite")["ok"]
    assert "add plant.driver" in sandbox.refuses(
        "run", PAPER, "--set", 'agents.1.leader="observed"'
    )


def test_eight_robots_swap_across_a_circle_and_keep_apart(sandbox):
    summary = sandbox.run(SWAP)
    assert summary["consensus"]
    assert summary["closest"] == pytest.approx(
        crowds.least_distance(sandbox.folder / "run.sqlite"), abs=1e-3
    )
    assert summary["closest"] >= 0.3
    sandbox("plot", "run.sqlite", "--plane")
    (sandbox.folder / "free.toml").write_text(
        SWAP.read_text().replace("[safety]\ndistance = 0.3", "")
    )
    sandbox("simulate", "free.toml", "--out", "free.sqlite")
    assert crowds.least_distance(sandbox.folder / "free.sqlite") < 0.01


@pytest.mark.parametrize(
    "more",
    [
        "events=[{at=2,kill=3},{at=3,leave=4},{at=4,unlink=[1,2]},{at=5,link=[2,6]},{at=6,tune=1,q=9}]",
        'control.law="diffusive"',
        'control.law="laws.py:control"',
        'control.law="laws.py:Inner"',
        'agents.2.law="laws.py:fails"',
        'plant={kind="unicycle",input_limit=0.5}',
        "plant.input_limit=[0.6,0.2]",
        "channel={delay=0.3,loss=0.3,noise=0.1}",
    ],
)
def test_the_distance_holds_in_run_and_simulate_under_any_law(sandbox, more):
    (sandbox.folder / "laws.py").write_text(LAWS)
    (sandbox.folder / "swap.toml").write_text(SWAP.read_text())
    given = "swap.toml", "--set", more, "--set", "plant.rate=30", "--duration", 15, "--json"
    status = int("fails" in more)
    run, simulated = (
        json.loads(sandbox(command, *given, "--out", f"{command}.sqlite", status=status).stdout)
        for command in ("run", "simulate")
    )
    assert_same_runs(sandbox.folder / "run.sqlite", sandbox.folder / "simulate.sqlite")
    assert 0.6 > run["closest"] == pytest.approx(simulated["closest"])
    assert run["closest"] >= 0.3 - 1e-9
    assert max(abs(np.subtract(run["final"]["1"], [2, 0]))) > 1
    found = sandbox.json("verify", "run.sqlite", "--load-laws")
    assert (found["ok"], found["unchecked_steps"]) == (True, 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_seeded_crowd_keeps_apart(tmp_path, seed):
    lqmesh.simulate(crowds.crowd(seed, duration=15), tmp_path / "crowd.sqlite")
    assert crowds.least_distance(tmp_path / "crowd.sqlite") >= 0.3 - 1e-9


def test_late_news_stops_an_agent_and_the_distance_holds(sandbox):
    faults = "--set", "faults={loss=0.03}", "--set", "events=[{at=3,pause=2,duration=1}]"
    summary = sandbox.json(
        "run", SWAP, *faults, "--speed", 3, "--duration", 12, "--out", "run.sqlite"
    )
    assert summary["held_samples"] > 0
    assert summary["closest"] >= 0.3 - 1e-9
    assert sandbox.json("verify", "run.sqlite")["ok"]


def test_a_live_cluster_keeps_watching_over_a_cut_link_and_takes_no_newcomer(sandbox):
    sandbox("up", SWAP, "--speed", 2, "--duration", 1000, "--out", "run.sqlite")
    sandbox("unlink", 1, 2)
    eventually(lambda: sandbox.neighbors()["1"] == ["8"])
    assert "[safety]" in sandbox.refuses("spawn", "new", "--state", "5,5")
    before = sandbox.agents()["1"]["state"]
    eventually(lambda: sandbox.agents()["1"]["state"] != before)
    sandbox("down")
    assert crowds.least_distance(sandbox.folder / "run.sqlite") >= 0.3 - 1e-9


@pytest.mark.parametrize(
    ("event", "speed"),
    [(None, 0), (("evicted", "silent"), 0), (("evicted", "closed"), 1), (("unlinked", "left"), 1)],
)
def test_an_agent_stands_still_until_it_knows_that_a_lost_one_has_stopped(event, speed):
    guard, x = Guard(model := Model(safe_distance=0.3, safe_speed=1, watched=1), 0.1), [0.0, 0.0]
    guard.look(0, {"me": x, "other": [5.0, 0]}, ["me"])
    if event:
        guard.note(1, event[0], {"peer": "other", "cause": event[1]})
    guard.look(1, {"me": x}, ["me"])
    assert guard.steer(model, ["me"], [x], [[0, 3.0]], 0.1).tolist() == [[0, speed]]


def test_a_blocked_formation_is_reported_as_jammed():
    agents = {
        "1": {"leader": True},
        "2": {"leader": True, "offset": [1, 0]},
        "3": {"offset": [0.5, 0]},
    }
    keys = {
        "q": 2,
        "r": 1,
        "alpha": 0.01,
        "period": 0.1,
        "duration": 15,
        "safety": {"distance": 0.3},
    }
    # The third agent hears the first alone, and its place is where the second stands.
    scenario = lqmesh.make_scenario(
        [(1, 3)], {1: [0, 0], 2: [0.5, 0], 3: [2, 1]}, nodes=[1, 2, 3], agents=agents, **keys
    )
    summary = lqmesh.simulate(scenario, record=False)
    assert (summary.consensus, summary.jammed) == (False, ["3"])


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"safety.distance": 1.6}, "start 1.531 apart"),
        ({"agents.2.offset": [-2, 0.1]}, "'1' and '2' would end 0.1 apart"),
        ({"control.Q": [1, 1]}, "a linear plant"),
        ({"agents.1.waypoints": [{"at": 1, "state": [0, 0]}]}, "a leader that moves"),
        ({"events": [{"at": 1, "spawn": "x", "state": [9, 9]}]}, "a spawn"),
        ({"graph.size": 65, "states": {"random": {"size": 2}}}, "64 agents at most"),
    ],
)
def test_what_the_guarantee_does_not_cover_is_refused(change, complaint):
    with pytest.raises(lqmesh.InputError, match=complaint):
        lqmesh.load_scenario(SWAP, change)


@pytest.mark.punctual
def test_mujoco_robots_reach_their_formation_around_a_killed_one(sandbox):
    sandbox("init", "--example", "mujoco-robots")
    found = json.loads(sandbox("mujoco_robots.py", command=[sys.executable]).stdout)
    assert (found["formation"], found["contacts"]) == (True, 0)
    path = by_id(window := whole(sandbox.folder / "mujoco-robots.sqlite"), window.states)["3"]
    last = path[~np.isnan(path[:, 0])][-1]
    assert np.linalg.norm(last - path[0]) > 0.3
    assert np.linalg.norm(last - found["positions"]["3"]) < 0.15  # the axle is 0.05 behind


def test_a_limit_shortens_an_inner_laws_input_and_does_not_bend_it():
    class Straight:
        def hold(self, x, neighbors):
            return x

        def input(self, x, held):
            return [10, 1]

    keys = {"q": 1, "r": 1, "alpha": 1, "period": 0.1, "duration": 1, "goal": "none"}
    keys |= {"plant": {"input_limit": 1}, "safety": {"distance": 0.3, "speed": 2}}
    scenario = lqmesh.make_scenario([(1, 2)], [[0, 0], [0, 50]], law=Straight, **keys)
    assert lqmesh.simulate(scenario, record=False).final["1"] == pytest.approx([1, 0.1], abs=1e-12)
