"""Scripted events and injected faults, with real processes."""

import io
import json

import numpy as np
import psutil
import pytest

import oracle
from lqmesh.recording.reader import Recording
from lqmesh.views.export import write_csv
from oracle import RING, X0
from sandbox import CONFIGS, PAPER, eventually


def script(*events):
    return "".join(f"[[events]]\nat = {at}\n{action}\n" for at, action in events)


def piecewise(x0, graphs, periods):
    """Return the trajectory for graphs given by the period at which each begins."""
    states = [np.array(x0, float)]
    for k in range(periods):
        edges = graphs[max(start for start in graphs if start <= k)]
        states.append(oracle.gamma(len(x0), edges) @ states[-1])
    return np.array(states)


def assert_rows(sandbox, expected, lifetimes):
    """`lifetimes` maps an id to its column of `expected` and the periods that it has rows for."""
    rows = sandbox.rows()
    assert set(rows) == set(lifetimes)
    for name, (column, periods) in lifetimes.items():
        assert list(rows[name]) == list(periods)
        found = [float(row["x"]) for row in rows[name].values()]
        np.testing.assert_allclose(found, expected[periods, column], rtol=0, atol=1e-12)


def without(edges, *agents):
    return [edge for edge in edges if set(agents).isdisjoint(edge)]


def everyone(periods):
    return {str(i + 1): (i, range(periods + 1)) for i in range(6)}


def test_the_kill_and_join_reference_case_is_the_same_every_time(sandbox):
    exports = set()
    for _ in range(8):
        summary = sandbox.run(CONFIGS / "plug-and-play.toml")
        with Recording(sandbox.folder / "run.sqlite") as recording:
            write_csv(recording, rows := io.StringIO())
        exports.add(rows.getvalue())
    assert len(exports) == 1
    cut = without(RING, 2)
    expected = piecewise([*X0, 5], {0: RING, 20: cut, 40: [*cut, (1, 6), (3, 6)]}, 300)
    assert_rows(sandbox, expected, everyone(300) | {"3": (2, range(20)), "7": (6, range(40, 301))})
    reference = [1.218005163293, 1.863006273458, 1.500888705340, 2.836819241519]
    np.testing.assert_allclose(expected[50, [0, 1, 3, 6]], reference, atol=1e-12)
    assert summary["consensus_value"] == pytest.approx(1.549398388477, abs=1e-12)
    assert (summary["exact"], summary["evictions"]) == (True, 2)
    evictions = [(e.period, e.agent, e.detail["cause"]) for e in sandbox.events("evicted")]
    assert evictions == [(20, "2", "closed"), (20, "4", "closed")]


@pytest.mark.parametrize(
    ("run", "faults"),
    [
        ('speed = "max"', ""),
        ('speed = "max"\ntransport = "tcp"', ""),
        ('speed = "max"', "[faults]\nloss = 0.3\nduplicate = 0.2\njitter = 0.002"),
        ("speed = 0.3\nwait = 0.9", ""),
    ],
)
@pytest.mark.punctual
def test_every_action_acts_at_its_boundary_in_every_mode(sandbox, run, faults):
    events = script(
        (0.2, "link = [1, 4]"),
        (0.25, "unlink = [1, 2]"),
        (0.5, "leave = 5"),
        (0.6, "link = [1, 2]"),
        (0.7, "kill = 3"),
        (0.7, "spawn = 7\nstate = 4\nneighbors = [2, 6]"),
    )
    summary = sandbox.run(sandbox.scenario(events + faults, run=f"duration = 1\n{run}"))
    graphs = {0: RING, 2: [*RING, (0, 3)], 3: [*RING[1:], (0, 3)]}
    graphs[5] = without(graphs[3], 4)
    graphs[6] = [*graphs[5], (0, 1)]
    graphs[7] = [*without(graphs[6], 2), (1, 6), (5, 6)]
    changed = {"5": (4, range(5)), "3": (2, range(7)), "7": (6, range(7, 11))}
    assert_rows(sandbox, piecewise([*X0, 4], graphs, 10), everyone(10) | changed)
    assert (summary["exact"], summary["evictions"], summary["agents"]) == (True, 2, 5)


def test_an_id_may_come_back(sandbox):
    sandbox.run(
        sandbox.scenario(script((1, "kill = 3"), (1, "spawn = 3\nstate = 9\nneighbors = [2, 4]")))
    )
    before = oracle.trajectory(X0, RING, 10)
    before[10, 2] = 9
    expected = np.vstack([before[:10], oracle.trajectory(before[10], RING, 290)])
    assert_rows(sandbox, expected, everyone(300))


def test_the_observer_reports_a_split_and_judges_each_part(sandbox):
    summary = sandbox.run(sandbox.scenario(script((1, "kill = 1"), (2, "kill = 4"))))
    assert [(e.period, e.detail["sizes"]) for e in sandbox.events("split")] == [(20, [2, 2])]
    assert sorted(e.detail["who"] for e in sandbox.events("consensus")) == [
        "agents '2', '3'",
        "agents '5', '6'",
    ]
    assert not summary["consensus"]
    assert [part["consensus"] for part in summary["parts"]] == [True, True]


@pytest.mark.parametrize(
    ("events", "graphs"),
    [
        (
            [(1, "kill = 1"), (2, "leave = 4")],
            {10: [*RING[1:5], (1, 5)], 20: [(1, 2), (2, 4), (4, 5), (1, 5)]},
        ),
        ([(1, "kill = 2"), (1, "kill = 3")], {10: [(0, 3), (3, 4), (4, 5), (5, 0)]}),
        ([(1, "kill = 1"), (2, "unlink = [2, 6]")], {10: [*RING[1:5], (1, 5)], 20: RING[1:5]}),
    ],
)
def test_healing_keeps_the_ring_closed(sandbox, events, graphs):
    summary = sandbox.run(
        sandbox.scenario(
            script(*events), run='duration = 4\nspeed = "max"\nheal = true\ntimeout = 1'
        )
    )
    expected = piecewise(X0, {0: RING} | graphs, 40)[-1]
    for name, state in summary["final"].items():
        assert state == pytest.approx(expected[int(name) - 1], abs=1e-12)
    assert sandbox.events("split") == []


def test_healing_a_hub_joins_its_leaves_in_a_path(sandbox):
    run = 'duration = 3\nspeed = "max"\nheal = true'
    sandbox.run(sandbox.scenario(script((1, "kill = 1")), run=run, graph='kind = "star"\nsize = 6'))
    expected = piecewise(X0, {0: oracle.STAR, 10: RING[1:5]}, 30)
    assert_rows(sandbox, expected, everyone(30) | {"1": (0, range(10))})


def test_lockstep_under_heavy_loss_gives_the_fault_free_trajectory(sandbox):
    sandbox.run(PAPER, out="clean.sqlite")
    summary = sandbox.run(sandbox.scenario("[faults]\nloss = 0.3\nseed = 1"))
    assert sandbox.export() == sandbox.export("clean.sqlite")
    assert summary["exact"]


def test_a_paced_run_under_heavy_loss_agrees_and_counts_what_it_held(sandbox):
    from lqmesh.recording.reader import Recording

    summary = sandbox.run(
        sandbox.scenario("[faults]\nloss = 0.3\nseed = 1", run="duration = 30\nspeed = 10")
    )
    assert (summary["consensus"], summary["exact"], summary["evictions"]) == (True, False, 0)
    with Recording(sandbox.folder / "run.sqlite") as recording:
        assert len(recording.stale(0, 301)) == summary["held_samples"] > 0.2 * 12 * 300
    sandbox("plot", "run.sqlite", "-o", "run.svg")
    assert "held sample" in (sandbox.folder / "run.svg").read_text()


@pytest.mark.punctual
def test_faults_on_one_link_leave_the_others_alone(sandbox):
    from lqmesh.recording.reader import Recording

    faults = "[[faults.links]]\nbetween = [1, 2]\ndelay = 0.15"
    sandbox.run(sandbox.scenario(faults, run="duration = 0.6\nspeed = 0.3\nwait = 0.9"))
    with Recording(sandbox.folder / "run.sqlite") as recording:
        ids = {agent.incarnation: agent.id for agent in recording.agents()}
        assert {(ids[i], ids[j]) for _, i, j, _ in recording.stale(0, 7)} == {
            ("1", "2"),
            ("2", "1"),
        }


@pytest.mark.parametrize(
    ("action", "evicted"),
    [
        ("pause = 3", {("2", "3"), ("4", "3")}),
        ("partition = [1, 2, 3]", {("3", "4"), ("4", "3"), ("1", "6"), ("6", "1")}),
    ],
)
@pytest.mark.punctual
def test_a_scripted_outage_ends_in_readmission(sandbox, action, evicted):
    run = "duration = 60\nspeed = 10\ntimeout = 1"
    summary = sandbox.run(sandbox.scenario(script((1, f"{action}\nduration = 20")), run=run))
    assert {(e.agent, e.detail["peer"]) for e in sandbox.events("evicted")} == evicted
    assert (summary["consensus"], summary["exact"], len(summary["parts"])) == (True, False, 1)


def test_a_run_in_which_nobody_survives_ends_as_its_simulation_does(sandbox):
    events = script((0.3, "kill = 1"), (0.5, "leave = 2"))
    scenario = sandbox.scenario(events, graph="edges = [[1, 2]]", states="values = [1, 2]")
    for summary in sandbox.run(scenario), sandbox.json("simulate", scenario):
        assert [summary[key] for key in ("agents", "periods", "consensus", "final")] == [
            0,
            5,
            False,
            {},
        ]


def test_a_lone_neighbor_that_stops_is_evicted_in_lockstep_and_the_run_is_not_exact(sandbox):
    """No frame at all reaches the other agent, so only the timeout of its wait can wake it."""
    pair = {"graph": "edges = [[1, 2]]", "states": "values = [0, 1]"}
    scenario = sandbox.scenario(run='speed = "max"\ntimeout = 0.5', **pair)
    launcher = sandbox.start("run", scenario, "--out", "run.sqlite", "--json")
    eventually(sandbox.recorded_steps)
    stopped = psutil.Process(sandbox.agents()["2"]["pid"])
    stopped.suspend()
    [eviction] = eventually(lambda: sandbox.events("evicted"))
    stopped.kill()
    launcher.terminate()
    summary = json.loads(launcher.communicate()[0])
    assert (eviction.agent, eviction.detail["cause"]) == ("1", "timeout")
    assert (summary["exact"], summary["held_samples"], summary["evictions"]) == (False, 0, 1)


def test_a_paced_agent_that_falls_behind_counts_its_overruns(sandbox):
    pause = "[[events]]\nat = 0.2\npause = 1\nduration = 0.5"
    assert sandbox.run(sandbox.scenario(pause, run="duration = 1\nspeed = 1"))["overruns"] >= 4


def test_duplicates_are_injected_and_dropped(sandbox):
    summary = sandbox.run(sandbox.scenario("[faults]\nduplicate = 1.0"))
    assert summary["exact"]
    assert summary["dropped_messages"] >= 12 * 299
