"""The form of each rule for one agent equals its form for a whole graph."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lqmesh import theory
from lqmesh.network import averaging
from lqmesh.network.costs import COSTS, cost_map
from lqmesh.network.graph import Arcs
from lqmesh_agent.config import AgentConfig, Timing
from lqmesh_agent.control.closed_loop import closed_loop_of
from lqmesh_agent.control.hearing import Contact
from lqmesh_agent.control.paths import turned
from lqmesh_agent.dynamics import motion
from lqmesh_agent.dynamics.factory import make_dynamics
from lqmesh_agent.model import Model

SEEDS = st.integers(0, 2**32)
MODELS = [
    Model(2.0, 1.0, 0.01),
    Model(8.0, 0.5, 1.0, input_limit=(0.7,)),
    Model(law="diffusive", coupling=0.4),
]


@settings(max_examples=150)
@given(SEEDS, st.integers(1, 7), st.integers(1, 3), st.booleans())
def test_one_step_is_the_same_in_floats_and_on_arrays(seed, count, size, metropolis):
    rng = np.random.default_rng(seed)
    arcs = Arcs.of(
        count, np.argwhere((rng.random((count, count)) < 0.5) & ~np.eye(count, dtype=bool))
    )
    states, used = rng.normal(0, 3, (count, size)), rng.random(len(arcs)) < 0.8
    models = [MODELS[i] for i in rng.integers(len(MODELS), size=count)]
    diffusive, degrees = [m.law == "diffusive" for m in models], rng.integers(0, 6, count) * 1.0
    heard, weights = states[arcs.sources], averaging.uniform_weights(arcs, diffusive, used)
    if metropolis:
        models = [replace(model, averaging="metropolis") for model in models]
        weights = averaging.metropolis_weights(arcs, degrees, degrees[arcs.sources], used)
    pulls = averaging.pull(arcs, weights, states, np.where(used[:, None], heard, np.nan))
    references = averaging.references(states, pulls, diffusive)
    for i, model in enumerate(models):
        dynamics = make_dynamics(AgentConfig("a", "", tuple(states[i]), model, Timing(0.3)))
        dynamics.sample(0, int(degrees[i]))
        sources = arcs.sources[(arcs.listeners == i) & used]
        samples = [[*states[j], degrees[j]][: size + metropolis] for j in sources]
        samples = [sample[0] if len(sample) == 1 else sample for sample in samples]
        reference = dynamics.advance(samples, [Contact(str(j), j) for j in sources])
        loop = closed_loop_of(model)
        moved = loop.move(states[i], references[i], np.array([0.3]))[0]
        np.testing.assert_allclose(reference, references[i].squeeze(), rtol=0, atol=1e-12)
        np.testing.assert_allclose(dynamics.state, moved.squeeze(), rtol=0, atol=1e-12)
        if not model.input_limit:
            own, pulled = loop.step_matrices(size, 0.3)
            np.testing.assert_allclose(own @ states[i] + pulled @ pulls[i], moved, atol=1e-12)


DOUBLE = {"kind": "linear", "A": ((0.0, 1.0), (0.0, 0.0)), "B": ((0.0,), (1.0,))}
WIDE = {"kind": "linear", "A": np.eye(8, k=4).tolist(), "B": np.eye(8, 4, k=-4).tolist()}


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"kind": "unicycle"},
        {"law": "diffusive"},
        {"law": "diffusive", "kind": "unicycle"},
        {"law": "mine.py:Law", "law_form": "control"},
        {"law": "mine.py:Law", "law_form": "control"} | DOUBLE,
        DOUBLE,
        DOUBLE | {"reference": "moving"},
        WIDE,
    ],
)
def test_each_motion_is_the_same_in_floats_and_on_arrays(keys, limited):
    model = Model.from_plain({"q": 2.0, "alpha": 0.1, "input_limit": (0.8,) * limited} | keys)
    rng, loop, size = np.random.default_rng(0), closed_loop_of(model), len(model.A or "xy")
    for scale in np.geomspace(0.01, 10, 12):
        x, reference = rng.normal(0, scale, (2, size))
        given = reference.tolist()
        if model.law_form == "control":
            reference = reference[: model.input_size(size)]
            given = motion.limited(model, reference.tolist())
        moved = loop.move(x, reference, np.array([0.3]))[0]
        found = motion.motion_of(model, 0.3)(x.tolist(), given)
        np.testing.assert_allclose(found, moved, rtol=0, atol=1e-13)
        way = (moved - x)[:2]
        assert motion.turned(scale, *way, 0.1) == pytest.approx(turned(scale, way, 0.1), abs=1e-13)


@pytest.mark.parametrize("name", COSTS)
@given(seed=SEEDS)
def test_a_costs_map_is_the_papers_lwl(name, seed):
    graph = nx.connected_watts_strogatz_graph(7, 3, 0.5, seed=seed)
    laplacian, x = theory.laplacian(graph), np.random.default_rng(seed).normal(size=(7, 1))
    expected = laplacian @ theory.named_cost(graph, name, q=3)[0] @ laplacian
    found = cost_map(name, Arcs.both_ways(7, np.array(graph.edges)))
    np.testing.assert_allclose(found.weight(np.full(7, 3.0)).toarray(), expected, atol=1e-12)
    assert 3 * np.sum(found.apply(x) ** 2) == pytest.approx((x.T @ expected @ x).item())
