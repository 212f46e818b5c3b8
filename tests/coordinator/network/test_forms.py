"""The form of each rule for one agent equals its form for a whole graph."""

import itertools
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lqmesh
from crowds import crowd
from lqmesh import theory
from lqmesh.network import averaging
from lqmesh.network.costs import COSTS, cost_map
from lqmesh.network.graph import Arcs
from lqmesh.scenario.plan import agent_configs
from lqmesh_agent.config import AgentConfig, Timing
from lqmesh_agent.control.closed_loop import closed_loop_of
from lqmesh_agent.control.hearing import Contact
from lqmesh_agent.control.paths import turned
from lqmesh_agent.dynamics import motion
from lqmesh_agent.dynamics.factory import make_dynamics
from lqmesh_agent.model import Model
from virtual_network import Network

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


@pytest.mark.parametrize("seed", range(4))
def test_a_crowd_is_the_same_to_the_last_bit_in_the_protocol_and_in_simulate(seed):
    scenario, network = crowd(seed, duration=8), Network(seed)
    addresses = {i: network.address(i) for i in range(len(scenario.timeline.lives))}
    agents = [network.start(c) for c in agent_configs(scenario, "run", addresses).values()]
    network.run(200)
    ends = {a.config.id: a.dynamics.state for a in agents if a.exit.ending == "finished"}
    assert ends == lqmesh.simulate(scenario, record=False).final


LAWS = '''
import numpy as np

class Talks:
    """Depends on all that a law is told, and sends late, seldom and at several lengths."""
    total = 0.0

    def take(self, now):
        assert list(now.heard) == sorted(now.heard) == list(now.weights) == list(now.ages)
        terms = (now.weights[j] * x.sum() / (1 + now.ages[j]) for j, x in now.heard.items())
        self.total = np.sin(self.total + sum(terms) + now.listeners + now.time)
        for message in now.heard.values():
            message *= 0
        now.log(total=self.total)
        return now.x * 0.5 + self.total

    def send(self, now):
        message = np.repeat(self.take(now), 1 + int(now.id) % 2)
        return message if now.random.random() < 0.6 else None

    control = take

def average(now):
    return np.mean([now.x, *now.heard.values()], axis=0) + len(now.heard) * now.listeners

class Inner:
    def hold(self, x, neighbors):
        return np.median([x, *neighbors], axis=0)

    def input(self, x, held):
        return np.sign(held - x)
'''


@pytest.mark.parametrize("name", ["Talks", "average", "Inner"])
@settings(max_examples=12)
@given(seed=SEEDS, heal=st.booleans())
def test_a_users_law_is_told_the_same_in_the_protocol_and_in_simulate(name, seed, heal):
    with TemporaryDirectory() as folder:
        Path(folder, "laws.py").write_text(LAWS)
        keys = {"law": f"{folder}/laws.py:{name}", "plant": {"rate": 4, "input_limit": 2}}
        scenario, network = random_scenario(seed, rich=True, heal=heal, **keys), Network(seed)
        addresses = {i: network.address(i) for i in range(len(scenario.timeline.lives))}
        agents = [network.start(c) for c in agent_configs(scenario, "run", addresses).values()]
        network.run(200)
        simulated = lqmesh.simulate(scenario, Path(folder, "run"))
        assert lqmesh.verify(simulated.recording, load_laws=True).ok
    ends = {a.config.id: a.dynamics.state for a in agents if a.exit.ending == "finished"}
    assert ends == pytest.approx(simulated.final, abs=1e-9)
    assert (simulated.failures, simulated.messages) == ({}, sum(a.node.messages for a in agents))


@pytest.mark.parametrize("name", COSTS)
@given(seed=SEEDS)
def test_a_costs_map_is_the_papers_lwl(name, seed):
    graph = nx.connected_watts_strogatz_graph(7, 3, 0.5, seed=seed)
    laplacian, x = theory.laplacian(graph), np.random.default_rng(seed).normal(size=(7, 1))
    expected = laplacian @ theory.named_cost(graph, name, q=3)[0] @ laplacian
    found = cost_map(name, Arcs.both_ways(7, np.array(graph.edges)))
    np.testing.assert_allclose(found.weight(np.full(7, 3.0)).toarray(), expected, atol=1e-12)
    assert 3 * np.sum(found.apply(x) ** 2) == pytest.approx((x.T @ expected @ x).item())


def random_graph(rng, size, rich):
    """Return a [graph] table. A rich one has weights, and may have directions and phases."""
    edges = [[i, (i + 1) % size] for i in range(size)]
    if not rich:
        return {"edges": edges}
    edges = [[*edge[:: rng.choice([1, -1])], rng.uniform(0.2, 3)] for edge in edges]
    graph = {"nodes": list(range(size)), "directed": bool(rng.integers(2))}
    if rng.integers(2):
        return graph | {"edges": edges}
    phases = [
        {"duration": int(rng.integers(1, 4)), "edges": edges[i::2] + edges[:1] * i} for i in (0, 1)
    ]
    return graph | {"phases": phases}


def random_channel(rng):
    choices = {"delay": [0, 2, [0, 3]], "loss": [0, 0.4], "noise": [0, 0.1], "range": [None, 1.5]}
    own, shared = ({key: v[rng.integers(len(v))] for key, v in choices.items()} for _ in range(2))
    return shared | {"seed": int(rng.integers(99)), "links": [{"between": [0, 1], **own}]}


def random_scenario(seed, rich=False, **keys):
    """Return a scenario whose events are each valid at their time."""
    rng = np.random.default_rng(seed)
    size, events = int(rng.integers(4, 8)), []
    graph, states, names = (
        random_graph(rng, size, rich),
        rng.normal(size=size),
        itertools.count(size),
    )
    keys |= {"q": 2, "r": 1, "alpha": 0.01, "period": 1, "duration": 16, "speed": "max"}
    keys |= {"channel": random_channel(rng)} if rich and rng.integers(4) else {}
    scenario = lqmesh.make_scenario(graph, states, **keys)
    for at in sorted(rng.choice(range(2, 15, 2), 5, replace=False).tolist()):
        alive = [life.id for life in scenario.timeline.lives if not life.ending]
        one, other = rng.choice(alive, 2, replace=False).tolist()
        spawn = {"spawn": next(names), "state": rng.normal(), "neighbors": [one, other]}
        link = {"link": [one, other]}
        if rich:
            spawn |= {"neighbors": [], "hears": [[one, 2.5]], "heard_by": [other]}
            link |= {"weight": rng.uniform(0.2, 3), "directed": bool(rng.integers(2))}
        choices = [spawn, {"tune": one, "q": 7}, link, link, {"unlink": [one, other]}]
        choices += [{"kill": one}, {"leave": one}] * (len(alive) > 3)
        for i in rng.permutation(len(choices)):
            event = {"at": at} | choices[i]
            try:
                scenario = lqmesh.make_scenario(graph, states, events=[*events, event], **keys)
            except lqmesh.InputError:
                continue
            events.append(event)
            break
    return scenario


@pytest.mark.slow
@settings(max_examples=120)
@given(SEEDS, st.booleans(), st.sampled_from(["uniform", "metropolis", "rich", "rich"]))
def test_a_random_script_is_the_same_in_the_protocol_and_in_simulate(seed, heal, rule):
    keys = {"rich": True} if rule == "rich" else {"averaging": rule}
    scenario, network = random_scenario(seed, heal=heal, **keys), Network(seed)
    addresses = {i: network.address(i) for i in range(len(scenario.timeline.lives))}
    agents = [network.start(c) for c in agent_configs(scenario, "run", addresses).values()]
    network.run(200)
    with TemporaryDirectory() as folder:
        simulated = lqmesh.read(lqmesh.simulate(scenario, Path(folder, "run")).recording)
        verified = lqmesh.verify(Path(folder, "run"))
    assert (verified.ok, verified.unchecked_steps) == (True, 0)
    for agent in agents:
        expected = simulated.x[:, simulated.ids.index(agent.config.id), 0]
        found = [agent.rows.get(k, np.nan) for k in range(len(expected))]
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)
    ran = {(k, a.config.id, kind, d.get("peer")) for a in agents for k, kind, d in a.events if k}
    assert ran == {(*e[:3], e.detail.get("peer")) for e in simulated.events if e.agent}
