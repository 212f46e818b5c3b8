"""The paper's results, each under its own name, and the reference values."""

import decimal
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad_vec, solve_ivp

import oracle
from lqmesh import theory
from lqmesh.loading.scenario_file import resolve
from lqmesh.theory import centralized, integrators
from lqmesh.theory.analysis import analyze
from lqmesh_agent.errors import InputError
from sandbox import PAPER, public_data

WEIGHT = st.floats(0.2, 5)
SEEDS = st.integers(0, 10_000)


@st.composite
def graphs(draw):
    size, seed = draw(st.integers(2, 8)), draw(SEEDS)
    return nx.compose(nx.gnp_random_graph(size, 0.3, seed), nx.random_labeled_tree(size, seed=seed))


def analysis(graph, x0, period=0.1, q=2.0, r=1.0, alpha=0.01, control=None, **tables):
    tables |= {
        "control": {"q": q, "r": r, "alpha": alpha, "period": period} | (control or {}),
        "graph": {"nodes": list(graph), "edges": [list(edge) for edge in graph.edges]},
        "states": {"values": np.asarray(x0).tolist()},
    }
    return analyze(resolve(tables, "test", Path()))


@pytest.mark.parametrize(
    ("graph", "period", "value", "contraction", "periods", "neighborhood", "edge"),
    [
        (
            nx.cycle_graph(6),
            0.1,
            2 / 3,
            0.956329643580,
            184,
            (0.471404520791, 13.199326582149, 13.210214992),
            (1.573591584939, 44.060564378289, 82.938931860),
        ),
        (
            nx.cycle_graph(6),
            10,
            2 / 3,
            0.666666932313,
            21,
            (0.471404520791, 13.199326582149, 35.441960668),
            (1.573591584939, 44.060564378289, 463.844419318),
        ),
        (
            nx.star_graph(5),
            0.1,
            0.75,
            0.934494465370,
            None,
            (0.695369753908, 12.516655570346, 12.505567759),
            (1.962613525851, 35.327043465311, 57.569919450),
        ),
    ],
)
def test_reference_values(graph, period, value, contraction, periods, neighborhood, edge):
    found = analysis(graph, oracle.X0, period)
    assert (found.consensus_value, found.contraction) == pytest.approx(
        (value, contraction), abs=1e-11
    )
    assert periods in (None, found.periods_to_consensus)
    for name, expected in {"neighborhood": neighborhood, "edge": edge}.items():
        cost = found.costs[name]
        assert (cost.optimal_gain, cost.optimal_cost, cost.protocol_cost) == pytest.approx(
            expected, abs=1e-8
        )
        general = theory.centralized_optimum(
            graph, *theory.named_cost(graph, name, 2, 1), oracle.X0
        )
        assert (general.gain, general.cost) == pytest.approx(expected[:2], abs=1e-8)


def test_a_longer_period_does_not_always_contract_more():
    found = [
        analysis(nx.complete_bipartite_graph(3, 3), oracle.X0, t).contraction
        for t in (1, 1.565, 10)
    ]
    assert found == pytest.approx([0.434164, 1 / 3, 0.499999], abs=1e-4)
    assert [found[0], found[2]] == pytest.approx([0.434164, 0.499999], abs=1e-6)


def test_the_double_integrators_tracker():
    found = theory.tracker([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 1, 0.1)
    np.testing.assert_allclose(found.K1, [[-0.84096622, -1.54071095]], atol=1e-8)
    np.testing.assert_allclose(found.K2, [[0.84096622, 0.16819324]], atol=1e-8)


def carex(name, *shapes):
    numbers = iter(public_data(f"riccati/{name}.dat").read_text().replace("D", "E").split())
    return [np.array([float(next(numbers)) for _ in range(a * b)]).reshape(a, b) for a, b in shapes]


def test_carex_plants_give_their_solution_or_their_refusal():
    a, b, q = carex("BB01103", (4, 4), (4, 2), (4, 4))
    with pytest.raises(InputError, match=r"Q must be positive semidefinite.*-0.0005"):
        theory.tracker(a + np.eye(4), b, q, np.eye(2), 1)
    a, b = carex("BB01105", (9, 9), (9, 3))
    assert np.linalg.norm(
        theory.tracker(a + np.eye(9), b, np.eye(9), np.eye(3), 1).P1
    ) == pytest.approx(3.228360248, abs=1e-8)
    a, b, c = carex("BB01106", (30, 30), (30, 3), (5, 30))
    assert np.linalg.norm(
        theory.tracker(a + np.eye(30), b, c.T @ c, np.eye(3), 1).P1
    ) == pytest.approx(3565.104991, rel=1e-9)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": [[0, 1]]}, "A must be 1 × 1, but it is 1 × 2"),
        ({"B": [[1]]}, "B must be 2 × 1, but it is 1 × 1"),
        ({"Q": [[1, 1], [0, 1]]}, "Q must be symmetric"),
        ({"Q": [[1, 0], [0, -1e-6]]}, "Q must be positive semidefinite"),
        ({"R": 0}, "R must be positive definite"),
        ({"R": np.nan}, "R must be a matrix of finite numbers"),
        ({"A": [[2, 0], [0, 0]]}, "no stabilizing solution"),
        (
            {"A": [[0.1, 0], [0, 0.1]], "B": np.eye(2), "R": np.eye(2), "Q": np.zeros((2, 2))},
            "no stabilizing solution",
        ),
        ({"alpha": 0}, "alpha must be positive"),
    ],
)
def test_the_tracker_refuses_by_name(changes, message):
    problem = {"A": [[0, 1], [0, 0]], "B": [[0], [1]], "Q": np.eye(2), "R": 1, "alpha": 0.1}
    with pytest.raises(InputError, match=message):
        theory.tracker(**problem | changes)


@pytest.mark.parametrize("alpha", np.logspace(-8, 8, 9))
def test_gains_stay_accurate_at_extreme_weights(alpha):
    for ratio in np.logspace(-8, 8, 9):
        with decimal.localcontext(prec=80):
            a = decimal.Decimal(alpha)
            exact = float(a - (a * a + decimal.Decimal(ratio)).sqrt())
        found = theory.tracker(0, 1, 4 * ratio, 4, alpha)
        gains = [theory.tracking_gain(4 * ratio, 4, alpha), found.K1.item(), -found.K2.item()]
        assert gains == pytest.approx([exact] * 3, rel=1e-12, abs=0)


@given(SEEDS, WEIGHT)
def test_theorem_the_tracker_solves_the_augmented_riccati_equation(seed, alpha):
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(3, 3))
    q, r = c.T @ c, np.diag([1.0, 3.0])
    found = theory.tracker(a, b, q, r, alpha)
    b_e = np.vstack([b, np.zeros((3, 2))])
    p_e = scipy.linalg.solve_continuous_are(
        scipy.linalg.block_diag(a, np.zeros((3, 3))) - alpha * np.eye(6),
        b_e,
        np.block([[q, -q], [-q, q]]),
        r,
    )
    np.testing.assert_allclose(
        np.hstack([found.K1, found.K2]), -np.linalg.solve(r, b_e.T @ p_e), rtol=1e-7, atol=1e-9
    )


@given(graphs(), SEEDS)
def test_lemma_a_finite_cost_has_the_form_lwl(graph, seed):
    laplacian, root = (
        nx.laplacian_matrix(graph).toarray(),
        np.random.default_rng(seed).normal(size=(len(graph),) * 2),
    )
    q = laplacian @ root.T @ root @ laplacian
    w = theory.cost_weight(graph, q)
    np.testing.assert_allclose(laplacian @ w @ laplacian, q, atol=1e-9)
    assert np.linalg.eigvalsh(w)[0] > -1e-9
    assert theory.cost_weight(graph, q + 1e-3 * np.eye(len(graph))) is None


@given(graphs())
def test_lemma_g_has_a_simple_eigenvalue_one_and_the_rest_inside(graph):
    matrix = oracle.averaging(len(graph), graph.edges)
    np.testing.assert_allclose(theory.averaging_matrix(graph), matrix, atol=1e-15)
    first, *rest = spectrum = analysis(graph, range(len(graph))).spectrum_G
    np.testing.assert_allclose(spectrum, np.sort(np.linalg.eigvals(matrix).real)[::-1], atol=1e-7)
    assert first == pytest.approx(1)
    assert np.abs(rest).max() < 1 - 1e-6


@given(graphs(), SEEDS, WEIGHT, WEIGHT, WEIGHT)
def test_theorem_the_protocol_reaches_consensus(graph, seed, r, alpha, period):
    rng, size = np.random.default_rng(seed), len(graph)
    x0, q = rng.normal(size=size), rng.uniform(0.5, 5, size)
    found = analysis(
        graph, x0, period, 1, r, alpha, agents={str(i): {"q": float(q[i])} for i in graph}
    )
    step = oracle.gamma(size, graph.edges, period, q=q, r=r, alpha=alpha)
    np.testing.assert_allclose(
        theory.transition_matrix(graph, oracle.gain(q, r, alpha), period), step, atol=1e-12
    )
    assert found.contraction == pytest.approx(
        np.sort(np.abs(np.linalg.eigvals(step)))[-2], abs=1e-7
    )
    np.testing.assert_allclose(
        np.linalg.matrix_power(step, 2**20) @ x0, found.consensus_value, atol=1e-8
    )
    k = found.periods_to_consensus
    spreads = [np.ptp(np.linalg.matrix_power(step, n) @ x0) for n in (max(0, k - 1), k)]
    assert spreads[1] <= 1e-3 < spreads[0] or k == 0


@given(graphs(), SEEDS)
def test_the_centralized_gain_minimizes_the_integrated_cost(graph, seed):
    rng, size = np.random.default_rng(seed), len(graph)
    laplacian, x0 = nx.laplacian_matrix(graph).toarray(), rng.normal(size=size)
    w, r = (m.T @ m + 0.1 * np.eye(size) for m in rng.normal(size=(2, size, size)))
    found = theory.centralized_optimum(graph, w, r, x0)

    def integrated(gain):
        def slope(t, z):
            pull = laplacian @ z[:-1]
            return [*(-gain * pull), pull @ w @ pull + gain**2 * pull @ r @ pull]

        return solve_ivp(slope, (0, 150 / gain), [*x0, 0], "LSODA", rtol=1e-10, atol=1e-12).y[
            -1, -1
        ]

    assert integrated(found.gain) == pytest.approx(found.cost, rel=1e-7)
    assert integrated(0.9 * found.gain) > found.cost < integrated(1.1 * found.gain)
    np.testing.assert_allclose(
        laplacian @ found.X0 + found.X0 @ laplacian, laplacian @ w @ laplacian, atol=1e-8
    )
    np.testing.assert_allclose(found.Y0.sum(axis=0), 0, atol=1e-9)


def test_the_three_cases_of_the_centralized_problem():
    graph, blind_to_the_ends = nx.path_graph(3), np.diag([0, 1, 0])
    cases = [
        theory.centralized_optimum(graph, blind_to_the_ends, np.eye(3), x0).case
        for x0 in ([0.1] * 3, [-1, 0, 1], [0, 1, 0])
    ]
    assert cases == ["agreed", "no optimum", "regular"]


@given(graphs(), SEEDS, st.floats(0.5, 4))
def test_the_protocols_costs_agree_with_numerical_integration(graph, seed, period):
    rng, size = np.random.default_rng(seed), len(graph)
    x, q = rng.normal(size=size), rng.uniform(1, 5, size)
    found = analysis(graph, x, period, agents={str(i): {"q": float(q[i])} for i in graph})
    averaging, adjacency, gain = (
        oracle.averaging(size, graph.edges),
        oracle.adjacency(size, graph.edges),
        oracle.gain(q),
    )
    step = oracle.gamma(size, graph.edges, period, q=q)
    starts = np.array([x, *(x := step @ x for _ in range(800))])
    held = starts @ averaging.T

    def rates(tau):
        now = held + np.exp(gain * tau) * (starts - held)
        effort, apart = ((gain * (now - held)) ** 2).sum(), (now[:, :, None] - now[:, None]) ** 2
        return effort + np.array(
            [(q * (now - now @ averaging.T) ** 2).sum(), (q[:, None] * adjacency * apart).sum()]
        )

    expected = quad_vec(rates, 0, period, epsrel=1e-11)[0]
    assert [cost.protocol_cost for cost in found.costs.values()] == pytest.approx(
        expected, rel=1e-8
    )


@pytest.mark.parametrize("graph", [nx.cycle_graph(900), nx.random_regular_graph(4, 300, 1)])
def test_sparse_methods_agree_with_dense_ones_and_say_what_they_leave_out(graph, monkeypatch):
    x0 = np.random.default_rng(0).normal(size=len(graph))
    dense = analysis(graph, x0, 1, run={"tolerance": 0.5})
    for module in integrators, centralized:
        monkeypatch.setattr(module, "DENSE_AGENTS", 100)
    sparse = analysis(graph, x0, 1, run={"tolerance": 0.5})
    assert sparse.contraction == pytest.approx(dense.contraction, abs=1e-9)
    assert sparse.periods_to_consensus == dense.periods_to_consensus
    assert sparse.costs["edge"].optimal_cost == pytest.approx(dense.costs["edge"].optimal_cost)
    assert (sparse.spectrum_G, "left out beyond" in sparse.notes[0]) == (None, True)


def test_the_analyze_command_judges_each_part(sandbox):
    scenario = sandbox.scenario(graph="size = 6\nedges = [[1, 2], [2, 3], [4, 5]]")
    found = sandbox.json("analyze", scenario)
    assert [found[key] for key in ("agents", "edges", "components", "consensus_value")] == [
        6,
        3,
        3,
        None,
    ]
    assert [part["consensus_value"] for part in found["parts"]] == pytest.approx(
        [(2 + 6 - 2) / 7, -0.5, 3]
    )
    assert "part 3" in sandbox("analyze", scenario).stdout
    assert "13.210215" in sandbox("analyze", PAPER).stdout


def test_sweep_names_the_longest_period_that_meets_a_demand(sandbox):
    found = sandbox.json(
        "sweep", PAPER, "period", "--values", "0.1,1,10", "--deadline", 30, "-o", "sweep.png"
    )
    first, _, last = found["points"]
    assert (first["periods"], first["messages"], last["time"]) == (184, 184 * 12, 210)
    assert last["cost"] == pytest.approx(35.441960668)

    def time_to_consensus(period):
        return period * np.argmax(
            np.ptp(oracle.trajectory(oracle.X0, oracle.RING, 60, period), axis=1) <= 1e-3
        )

    longest = found["longest_period"]["value"]
    assert (
        time_to_consensus(longest)
        <= 30 + 1e-9
        < min(map(time_to_consensus, np.linspace(1.001 * longest, 3, 50)))
    )
    assert sandbox.json("sweep", PAPER, "--cost-ratio", 1.5)["longest_period"][
        "cost_ratio"
    ] == pytest.approx(1.5, abs=1e-4)
    assert "No period" in sandbox("sweep", PAPER, "--deadline", 1).stdout
    assert "needs a sweep of period" in sandbox.refuses("sweep", PAPER, "q", "--deadline", 1)
    assert (sandbox.folder / "sweep.png").stat().st_size > 10_000


@pytest.mark.parametrize("gain", [0.25, 1.0, 3.0])
def test_the_cost_of_any_centralized_gain_for_two_agents(gain):
    # x = e^(−2γt)·x₀, so |Lx|² = 8e^(−4γt), and the integrand is (1 + γ²) times that.
    optimum = theory.centralized_optimum(nx.path_graph(2), np.eye(2), np.eye(2), [1, -1])
    assert optimum.cost_at(gain) == pytest.approx(2 * (1 + gain**2) / gain)
