"""Vectors, weights, formations, leaders, linear plants, limits and laws."""

import numpy as np
import pytest
import scipy.linalg
from scipy.integrate import solve_ivp

import oracle
from lqmesh.loading.scenario_file import load_scenario
from lqmesh_agent.errors import InputError
from oracle import RING, X0
from sandbox import CONFIGS, assert_same_runs, by_id, eventually, whole

Y0 = [4, 0, 3, -3, 2, -1]
PLANAR = f"values = {[list(pair) for pair in zip(X0, Y0, strict=True)]}"
SHORT = 'duration = 3\nspeed = "max"'
CONTROL = "q = 2\nr = 1\nalpha = 0.01\nperiod = 0.1\n"


def states(sandbox, name="run.sqlite"):
    return whole(sandbox.folder / name).states


@pytest.mark.parametrize("name", ["rendezvous", "formation", "platoon", "sensors", "own-law"])
def test_each_example_runs_simulates_verifies_plots_and_exports(sandbox, name):
    scenario = CONFIGS / f"{name}.toml"
    summary = sandbox.run(scenario)
    assert summary["consensus"] == (name != "own-law")
    sandbox("simulate", scenario, "--out", "sim.sqlite")
    # Round-off is relative, and the cars go 1,740 m.
    scale = 100 if name == "platoon" else 1
    assert_same_runs(sandbox.folder / "run.sqlite", sandbox.folder / "sim.sqlite", scale)
    found = sandbox.json("verify", "run.sqlite", "--load-laws")
    assert (found["ok"], found["unchecked_steps"]) == (True, 0)
    sandbox("plot", "run.sqlite", *["--plane"] * (name in ("rendezvous", "formation")))
    rows, window = sandbox.rows(), whole(sandbox.folder / "run.sqlite")
    assert len(rows) == len(window.agents)
    if name == "sensors":
        assert summary["consensus_value"] == pytest.approx(window.states[0].mean(), abs=1e-12)
    if name == "formation":
        assert np.subtract(summary["final"]["spare"], summary["final"]["1"]) == pytest.approx(
            [-3, 1.732], abs=1e-3
        )
        sandbox("plot", "run.sqlite", "-o", "run.gif")
        assert (sandbox.folder / "run.gif").read_bytes().count(b"\x21\xf9\x04") > 30
    if name == "platoon":
        assert np.array(list(summary["final"].values())) == pytest.approx(
            np.array([[1740 - 8 * i, 20] for i in range(5)]), abs=0.005
        )
        cars = by_id(window, window.states[..., 0])
        assert (
            np.diff([cars[i] for i in ("car4", "car3", "car2", "car1", "lead")], axis=0).min() > 4
        )
        assert max(abs(float(row["u"] or 0)) for row in rows["car4"].values()) == 3
    if name == "own-law":
        assert max(list(summary["final"].values())[:5]) < 2
        assert sandbox.json("verify", "run.sqlite")["unchecked_steps"] == 500
        assert len((CONFIGS / "median_law.py").read_text().splitlines()) < 20


def test_a_planar_run_equals_two_scalar_runs(sandbox):
    sandbox.run(sandbox.scenario(states=PLANAR), out="planar.sqlite")
    assert sandbox.export("planar.sqlite").startswith("period,time,agent,x1,x2,")
    for coordinate, values in enumerate([X0, Y0]):
        sandbox.run(sandbox.scenario(states=f"values = {values}"))
        assert np.array_equal(
            states(sandbox)[..., 0], states(sandbox, "planar.sqlite")[..., coordinate]
        )


def test_an_agent_with_its_own_weights_moves_the_agreed_value(sandbox):
    scenario = sandbox.scenario("[agents.1]\nq = 8")
    assert sandbox.json("analyze", scenario)["consensus_value"] == pytest.approx(
        0.638559429980, abs=1e-12
    )
    assert sandbox.run(scenario, "--duration", 80)["final"]["4"] == pytest.approx(
        0.638559429980, abs=1e-11
    )


def test_tuning_changes_that_agents_gain_alone(sandbox):
    sandbox.run(sandbox.scenario("[[events]]\nat = 1\ntune = 1\nq = 8", run=SHORT))
    middle = oracle.trajectory(X0, RING, 10)[-1]
    np.testing.assert_allclose(
        states(sandbox)[10:, :, 0],
        oracle.trajectory(middle, RING, 20, q=[8, 2, 2, 2, 2, 2]),
        atol=1e-12,
    )
    sandbox("up", CONFIGS / "live.toml", "--out", "live.sqlite")
    assert f"{oracle.gain(r=4):.12g}" in sandbox("tune", 2, "--r", 4).stdout
    assert [a["gain"] for a in sandbox.agents().values()] == pytest.approx(
        oracle.gain(r=np.array([1, 4, 1, 1, 1, 1]))
    )
    assert "only a linear plant" in sandbox.refuses("tune", 2, "--Q", "[[1]]")
    assert "greater than 0" in sandbox.refuses("tune", 2, "--q", 0)
    sandbox("spawn", 7, "--state", 0, "--offset", 3, "--leader", "--neighbors", 1)
    eventually(lambda: "7" in sandbox.rows("live.sqlite"))
    sandbox("down")
    assert sandbox.json("verify", "live.sqlite")["ok"]


def test_analyze_predicts_offsets_and_leaders(sandbox):
    offsets = "".join(f"[agents.{i + 1}]\noffset = {y}\n" for i, y in enumerate(Y0))
    for extra, value in ("", np.mean(np.subtract(X0, Y0))), ("leader = true", X0[5] - Y0[5]):
        scenario = sandbox.scenario(offsets + extra, run="duration = 300")
        assert sandbox.json("analyze", scenario)["consensus_value"] == pytest.approx(
            value, abs=1e-12
        )
        final = sandbox.json("simulate", scenario, "--no-record")["final"]
        assert list(final.values()) == pytest.approx(np.add(Y0, value), abs=1e-9)


def test_followers_end_between_two_leaders(sandbox):
    scenario = sandbox.scenario(
        "[agents.1]\nleader = true\n[agents.6]\nleader = true", graph='kind = "path"\nsize = 6'
    )
    assert list(sandbox.run(scenario, "--duration", 200)["final"].values()) == pytest.approx(
        np.linspace(1, 3, 6)
    )
    assert sandbox.json("analyze", scenario)["outcome"] == "stay apart"


def integrate(slope, x0, periods=30, held_of=lambda x: oracle.averaging(6, RING) @ x):
    """Solve the sampled network's differential equation, one period at a time."""
    path = [np.array(x0, float)]
    for _ in range(periods):
        held, shape = held_of(path[-1]), path[-1].shape
        solved = solve_ivp(
            lambda t, x, held=held, shape=shape: slope(x.reshape(shape), held).ravel(),
            *((0, 0.1), path[-1].ravel(), "LSODA"),
            rtol=1e-12,
            atol=1e-13,
        )
        path.append(solved.y[:, -1].reshape(shape))
    return np.array(path)


@pytest.mark.parametrize("limit", [np.inf, 0.8])
def test_double_integrators_agree_with_an_ode_solver(sandbox, limit):
    a, b = np.array([[0, 1], [0, 0]]), np.array([[0], [1]])
    q_e, b_e = np.kron([[1, -1], [-1, 1]], np.eye(2)), np.vstack([b, 0 * b])
    k = -b_e.T @ scipy.linalg.solve_continuous_are(
        scipy.linalg.block_diag(a, 0 * a) - 0.1 * np.eye(4), b_e, q_e, 1
    )
    plant = '[plant]\nkind = "double-integrator"\n' + (
        f"input_limit = {limit}" if limit < np.inf else ""
    )
    scenario = sandbox.scenario(
        plant, control="Q = [1, 1]\nR = 1\nalpha = 0.1\nperiod = 0.1", states=PLANAR, run=SHORT
    )
    sandbox.run(scenario)
    expected = integrate(
        lambda x, held: x @ a.T + np.clip(np.hstack([x, held]) @ k.T, -limit, limit) @ b.T,
        np.transpose([X0, Y0]),
    )
    np.testing.assert_allclose(states(sandbox), expected, atol=1e-8)
    if limit == np.inf:
        found = sandbox.json("analyze", scenario)
        assert found["K1"][0] + found["K2"][0] == pytest.approx(
            [-0.84096622, -1.54071095, 0.84096622, 0.16819324], abs=1e-8
        )
        final = sandbox.json("simulate", scenario, "--duration", 600, "--no-record")["final"]["1"]
        assert (found["outcome"], found["consensus_value"]) == (
            "agree",
            pytest.approx(final, abs=1e-7),
        )


def test_saturated_integrators_agree_with_an_ode_solver(sandbox):
    sandbox.run(sandbox.scenario("[plant]\ninput_limit = [0.5, 1]", states=PLANAR, run=SHORT))
    expected = integrate(
        lambda x, held: np.clip(oracle.gain() * (x - held), [-0.5, -1], [0.5, 1]),
        np.transpose([X0, Y0]),
    )
    np.testing.assert_allclose(states(sandbox), expected, atol=1e-8)


def test_a_unicycle_obeys_its_own_kinematics(sandbox):
    sandbox.run(
        sandbox.scenario(
            '[plant]\nkind = "unicycle"\nlook_ahead = 0.3\nheading = 2\ninput_limit = 1.5',
            states=PLANAR,
            run=SHORT,
        )
    )

    def ahead(pose):
        return pose[:, :2] + 0.3 * np.column_stack([np.cos(pose[:, 2]), np.sin(pose[:, 2])])

    def slope(pose, held):
        u, (cos, sin) = (
            oracle.gain() * (ahead(pose) - held),
            (np.cos(pose[:, 2]), np.sin(pose[:, 2])),
        )
        u *= np.minimum(1, 1.5 / np.linalg.norm(u, axis=1, keepdims=True))
        speed, turn = cos * u[:, 0] + sin * u[:, 1], (cos * u[:, 1] - sin * u[:, 0]) / 0.3
        return np.column_stack([speed * cos, speed * sin, turn])

    start = np.transpose(
        [np.subtract(X0, 0.3 * np.cos(2)), np.subtract(Y0, 0.3 * np.sin(2)), [2] * 6]
    )
    poses = integrate(slope, start, held_of=lambda pose: oracle.averaging(6, RING) @ ahead(pose))
    np.testing.assert_allclose(states(sandbox)[-1], ahead(poses[-1]), atol=1e-8)
    np.testing.assert_allclose(sandbox.states(column="heading"), poses[..., 2], atol=1e-8)


def test_the_diffusive_law_holds_its_input(sandbox):
    scenario = sandbox.scenario(control=CONTROL + 'law = "diffusive"\ncoupling = 1.5', run=SHORT)
    sandbox.run(scenario)
    step = np.eye(6) - 0.15 * (2 * np.eye(6) - oracle.adjacency(6, RING))
    np.testing.assert_allclose(
        states(sandbox)[-1, :, 0], np.linalg.matrix_power(step, 30) @ X0, atol=1e-12
    )
    assert sandbox.json("verify", "run.sqlite")["steps"] == 180
    assert sandbox.json("analyze", scenario)["contraction"] == pytest.approx(0.85)
    assert sandbox.json("analyze", scenario, "--period", 1)["outcome"] == "diverge"


def test_a_diverging_network_is_flagged_and_stops_cleanly(sandbox):
    scenario = sandbox.scenario(
        "[plant]\nA = 0.5\nB = 1",
        control="q = 1\nr = 1\nalpha = 1\nperiod = 0.1",
        run='speed = "max"',
    )
    found = sandbox.json("analyze", scenario)
    assert (found["outcome"], found["contraction"]) == (
        "diverge",
        pytest.approx(1.019557, abs=1e-6),
    )
    for command, name in (("run",), "run.sqlite"), (("simulate", "--duration", 1e5), "sim.sqlite"):
        result = sandbox(*command, scenario, "--period", 2, "--out", name, status=1)
        assert result.stderr.startswith("warning: by their eigenvalues, these agents will diverge")
        assert "the run diverges" in result.stdout
        assert 1e90 < np.nanmax(np.abs(states(sandbox, name))) < 1e101
        sandbox("plot", name)


@pytest.mark.parametrize("own", ["", "[agents.1]\nq = 5"])
def test_oscillators_agree_only_by_coming_to_rest(sandbox, own):
    scenario = sandbox.scenario(f"[plant]\nA = [[0, 1], [-1, 0]]\nB = [0, 1]\n{own}", states=PLANAR)
    assert sandbox.json("analyze", scenario)["outcome"] == "rest at the origin"
    final = sandbox.json("simulate", scenario, "--duration", 200, "--no-record")["final"]
    assert np.abs(list(final.values())).max() < 1e-6


def test_a_leader_runs_straight_between_its_waypoints(sandbox):
    sandbox.run(
        sandbox.scenario(
            "[agents.1]\nwaypoints = [{ at = 1, state = 3 }, { at = 2, state = -1 }]", run=SHORT
        )
    )
    window = whole(sandbox.folder / "run.sqlite")
    np.testing.assert_allclose(
        by_id(window, window.states)["1"][::5, 0], [1, 2, 3, 1, -1, -1, -1], atol=1e-12
    )


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (
            "[plant]\nA = [[0, 1], [0, 0]]\nB = [0, 1]",
            "plant.A, for states of 1 coordinate(s), must be 1 × 1",
        ),
        ("[plant]\nA = 0\nB = [0, 1]", "plant.B must be 1 × 1"),
        ("[plant]\nA = 0", "go together"),
        ("[plant]\nA = 5\nB = 0", "no stabilizing solution"),
        ('[plant]\nkind = "double-integrator"', "positions and then its velocities"),
        ('[agents.2]\nplant = "unicycle"', "point in the plane"),
        ("[plant]\ninput_limit = 0", "input_limit must be one positive number"),
        ("[agents.2]\noffset = [1, 2]", "agents.2.offset has 2 coordinate(s)"),
        ("[agents.2]\nQ = -1", "agents.2: Q must be positive semidefinite"),
        ('[agents.2]\nlaw = "difusive"', "did you mean 'diffusive'"),
        (
            "[agents.2]\nwaypoints = [{ at = 2, state = 1 }, { at = 1, state = 0 }]",
            "must come after 2",
        ),
        ("[[events]]\nat = 1\ntune = 1", "gives no weight"),
    ],
)
def test_mismatched_agents_are_refused(files, extra, message):
    with pytest.raises(InputError) as refusal:
        load_scenario(files.scenario(extra))
    assert message in str(refusal.value)
