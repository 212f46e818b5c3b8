"""A random scenario runs on a faulty virtual network, and must equal its simulation."""

import itertools
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

import lqmesh
from lqmesh.scenario.plan import agent_configs
from lqmesh_agent.config import LinkFaults
from virtual_network import Network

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
    for at in sorted(rng.choice(range(1, rng.choice([7, 16])), 6, seed % 3 == 0).tolist()):
        alive = [life.id for life in scenario.timeline.lives if not life.ending]
        one, other = rng.choice(alive, 2, replace=False).tolist()
        spawn = {"spawn": next(names), "state": rng.normal(), "neighbors": [one, other]}
        link = {"link": [one, other]}
        if rich:
            spawn |= {"neighbors": [], "hears": [[one, 2.5]], "heard_by": [other]}
            link |= {"weight": rng.uniform(0.2, 3), "directed": bool(rng.integers(2))}
        choices = [spawn, {"tune": one, "q": 7}, link, link, {"unlink": [one, other]}]
        # Healing after two losses at once needs a few quiet steps before them.
        second = any(life.stop == at for life in scenario.timeline.lives)
        quiet = all(not 0 < at - k < 3 for k in [0, *(event["at"] for event in events)])
        choices += [{"kill": one}, {"leave": one}] * (len(alive) > 3 and (quiet or not second))
        for i in rng.permutation(len(choices)):
            event = {"at": at} | choices[i]
            try:
                scenario = lqmesh.make_scenario(graph, states, events=[*events, event], **keys)
            except lqmesh.InputError:
                continue
            events.append(event)
            break
    return scenario


def run_virtually(scenario, seed):
    """Return the agents after a run with lost frames and short pauses, which change no result."""
    network = Network(seed)
    rng = network.rng
    network.set_faults(LinkFaults(rng.choice([0, 0.3]), 0.1, 0.0, rng.choice([0, 0.05])))
    addresses = {i: network.address(i) for i in range(len(scenario.timeline.lives))}
    agents = [network.start(c) for c in agent_configs(scenario, "run", addresses).values()]
    for _ in range(20):
        network.at(rng.uniform(0, 3), network.pause, rng.choice(agents), rng.uniform(0, 0.2))
    network.run(200)
    return agents


def check_script(seed):
    rule = ("uniform", "metropolis", "rich", "rich")[seed // 2 % 4]
    keys = {"rich": True} if rule == "rich" else {"averaging": rule}
    scenario = random_scenario(seed, heal=seed % 2 == 1, **keys)
    agents = run_virtually(scenario, seed)
    with TemporaryDirectory() as folder:
        simulated = lqmesh.read(lqmesh.simulate(scenario, Path(folder, "run")).recording)
        verified = lqmesh.verify(Path(folder, "run"))
    assert (verified.ok, verified.unchecked_steps) == (True, 0)
    for agent in agents:
        expected = simulated.x[:, simulated.ids.index(agent.config.id), 0]
        found = [agent.rows.get(k, np.nan) for k in range(len(expected))]
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)
    ran = {
        (k, a.config.id, kind, d.get("peer"), kind == "linked" and d["cause"])
        for a in agents
        for k, kind, d in a.events
        if k
    }
    expected = {
        (*e[:3], e.detail.get("peer"), e.kind == "linked" and e.detail["cause"])
        for e in simulated.events
        if e.agent
    }
    # Events that share a boundary may undo each other, which the two record differently.
    if len({event.at for event in scenario.events}) == len(scenario.events):
        assert ran == expected, ran ^ expected


def check_law(seed):
    name = ("Talks", "average", "Talks", "Inner")[seed // 2 % 4]
    with TemporaryDirectory() as folder:
        Path(folder, "laws.py").write_text(LAWS)
        keys = {"law": f"{folder}/laws.py:{name}", "plant": {"rate": 4, "input_limit": 2}}
        scenario = random_scenario(seed, rich=True, heal=seed % 2 == 1, **keys)
        agents = run_virtually(scenario, seed)
        simulated = lqmesh.simulate(scenario, Path(folder, "run"))
        assert lqmesh.verify(simulated.recording, load_laws=True).ok
    ends = {a.config.id: a.dynamics.state for a in agents if a.exit.ending == "finished"}
    assert ends == pytest.approx(simulated.final, abs=1e-9)
    assert (simulated.failures, simulated.messages) == ({}, sum(a.node.messages for a in agents))
