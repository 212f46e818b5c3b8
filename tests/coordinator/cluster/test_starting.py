"""Agents that are started by hand, and lockstep parts that are joined."""

import json
import random
import re
import shutil
import signal
import sys
import time
import tomllib
from contextlib import suppress
from pathlib import Path

import msgpack
import psutil
import pytest
import zmq

import lqmesh
from chaos import Chaos
from lqmesh import bare_agent
from lqmesh.loading.agent_file import own_settings
from lqmesh_agent.config import LinkFaults, Neighbor, Timing
from sandbox import PAPER, eventually, free_addresses
from virtual_network import Network

WEIGHTS = "--q", 2, "--r", 1, "--alpha", 0.01, "--period", 0.1
SPAWN = "[[events]]\nat = 0.5\nspawn = 7\nstate = 5\nneighbors = [2]"


@pytest.mark.parametrize("seed", range(20))
def test_a_paced_line_begins_together_in_any_order(seed):
    network, agents = Network(seed), []
    for i in network.rng.sample(range(7), 7):
        neighbors = [Neighbor(network.address(str(j))) for j in (i - 1, i + 1) if 0 <= j < 7]
        agents.append(network.spawn(str(i), float(i), neighbors, Timing(0.1, 1.0, 5)))
        network.run(network.rng.uniform(0, 4))
    network.run(5)
    for agent in agents:
        assert [len(agent.used[k]) for k in range(5)] == [len(agent.config.neighbors)] * 5


@pytest.mark.parametrize("seed", range(6))
def test_a_lockstep_part_that_is_far_behind_skips_to_the_other(seed):
    network, agents = Network(seed), {}
    network.set_faults(LinkFaults(0.1 * (seed % 2), 0, 0.001, 0.001))
    for names, first in ("ab", 100_000), ("cdefg", 0):
        for i, name in enumerate(names):
            others = sorted({names[i - 1], names[(i + 1) % len(names)]})
            neighbors = [Neighbor(network.address(other)) for other in others]
            agents[name] = network.spawn(
                name, float(i), neighbors, Timing(0.1, None), first_step=first
            )
    network.run(1)
    network.call(agents["b"], "link", agents["c"].config.address, 1.0, 1.0)
    network.run(0.2)
    waiting = agents["b"].node.clock.step
    network.run(2.8)
    assert min(agent.node.clock.step for agent in agents.values()) > waiting
    assert [len(agent.neighbors) for agent in agents.values()] == [1, 2, 3, 2, 2, 2, 2]


@pytest.mark.punctual
def test_split_files_in_any_order_give_the_simulation_when_paced(sandbox):
    scenario = sandbox.scenario(SPAWN, run="duration = 2\nspeed = 1")
    files, agents = sandbox.split(scenario), []
    for path in [files[-1], *random.Random(1).sample(files[:-1], 6)]:
        agents.append(sandbox.start("agent", path, "--json"))
        time.sleep(0.6)
    finals = [json.loads(sandbox.finish(agent).stdout) for agent in agents]
    expected = lqmesh.simulate(lqmesh.load_scenario(scenario), record=False).final
    assert {final["id"]: final["state"] for final in finals} == pytest.approx(expected, abs=1e-12)


def test_an_agent_that_never_meets_a_listed_neighbor_fails(sandbox):
    own, other = free_addresses(2)
    flags = "--id", "a", "--listen", own, "--neighbor", other, "--state", 1, "--patience", 0.2
    said = sandbox("agent", *flags, *WEIGHTS, "--duration", 1, "--speed", "max", status=1).stderr
    assert f"never met its neighbor at {other}" in said


def test_split_puts_the_law_beside_the_files(sandbox):
    (sandbox.folder / "laws").mkdir()
    (sandbox.folder / "laws/law.py").write_text("def to_seven(now):\n    return 7\n")
    files = sandbox.split(sandbox.scenario('[agents.1]\nlaw = "laws/law.py:to_seven"'))
    shutil.rmtree(sandbox.folder / "laws")
    agents = [sandbox.start("agent", path, "--json") for path in files]
    finals = [json.loads(sandbox.finish(agent).stdout)["state"] for agent in agents]
    assert finals[0] == pytest.approx(7)


def test_the_papers_agent_needs_only_pyzmq_and_msgpack(sandbox):
    site = sandbox.folder / "site"
    site.mkdir()
    packages = [
        Path(module.__file__).parent
        for module in (zmq, msgpack, lqmesh, sys.modules["lqmesh_agent"])
    ]
    for path in [*packages, *packages[0].parent.glob("pyzmq.libs")]:
        (site / path.name).symlink_to(path)
    files = sandbox.split(PAPER)
    expected = lqmesh.simulate(lqmesh.load_scenario(PAPER), record=False).final
    sandbox.env["PYTHONPATH"] = str(site)
    bare = {"command": [sys.executable, "-S", "-m", "lqmesh"]}
    agents = [sandbox.start("agent", path, "--json", **bare) for path in files]
    finals = [json.loads(sandbox.finish(agent).stdout) for agent in agents]
    assert {final["id"]: final["state"] for final in finals} == pytest.approx(expected, abs=1e-12)
    assert "q must be a number" in sandbox("agent", files[0], "--q", "-1", status=2, **bare).stderr
    assert "only `lqmesh agent` runs" in sandbox("status", status=1, **bare).stderr


@pytest.mark.parametrize(
    "line",
    [
        *("wait = 0", "wait = 0.99", "wait = 1", "timeout = 0.04", "timeout = 0.05"),
        *("timeout = 86401", "patience = 0", "patience = -1", "duration = 0", "duration = nan"),
        *('heal = "no"', "heal = false", 'insecure = "false"', "speed = 0", 'speed = "max"'),
    ],
)
def test_the_small_agent_takes_the_values_that_the_full_one_does(line):
    keys = {
        "id": "a",
        "listen": "127.0.0.1:7000",
        "state": 1,
        "q": 1,
        "r": 1,
        "alpha": 1,
        "period": 1,
    }

    def outcome(read):
        with suppress(lqmesh.InputError):
            return read(keys | tomllib.loads(line))

    small = outcome(lambda given: bare_agent._config(bare_agent._checked(given, "")))
    assert small == outcome(lambda given: own_settings(given, Path()).config)


@pytest.mark.parametrize(
    "change", [("link", 3, 4), ("spawn", 6, "--state", 0, "--neighbors", "3,4")]
)
def test_lockstep_parts_that_have_drifted_apart_are_joined(sandbox, change):
    scenario = sandbox.scenario(
        "[[faults.links]]\nbetween = [4, 5]\ndelay = 0.1",
        run='speed = "max"',
        graph="edges = [[1, 2], [2, 3], [4, 5]]",
        states="values = [1, 2, 3, 8, 9]",
    )
    sandbox("up", scenario, "--out", "run.sqlite")
    # At 10 periods a second, the slow part would need a minute for this lead on any machine.
    eventually(lambda: sandbox.recorded_steps() > 1000)
    sandbox(*change)
    before = max(agent["period"] for agent in sandbox.agents().values())
    eventually(lambda: min(agent["period"] for agent in sandbox.agents().values()) > before, 10)
    sandbox("down")
    found = sandbox.json("verify", "run.sqlite")
    assert (found["ok"], found["recording_complete"]) == (True, True)


def test_a_spawn_beside_an_agent_that_does_not_answer_starts_nothing(sandbox):
    sandbox("up", PAPER, "--duration", 1e5, "--set", "faults.delay=0.004", "--no-observer")
    stopped = psutil.Process(sandbox.agents()["4"]["pid"])
    stopped.send_signal(signal.SIGSTOP)
    said = sandbox("spawn", 7, "--state", 0, "--neighbors", "1,4", status=1).stderr
    stopped.send_signal(signal.SIGCONT)
    assert re.search("agent '4' does not answer", said)
    assert "7" not in sandbox.agents()
    sandbox("down")


@pytest.mark.parametrize("seed", [999, 1163, 1857])
def test_a_skip_breaks_no_promise_to_a_link_that_starts_sooner(seed):
    Chaos(seed).run()


def test_a_newcomer_with_no_neighbor_begins_in_the_present(sandbox):
    sandbox("up", sandbox.scenario(run="speed = 5"), "--out", "run.sqlite")
    sandbox("kill", 3)
    present = eventually(lambda: (period := sandbox.agents()["1"]["period"]) > 20 and period)
    sandbox("spawn", 3, "--state", 9)
    began = sandbox.agents()["3"]["period"]
    eventually(lambda: sandbox.agents()["3"]["period"] > began)
    sandbox("down")
    assert max(e.period for e in sandbox.events("joined")) >= present - 1
    assert sandbox.json("verify", "run.sqlite")["recording_complete"]
