"""The protocol core on a virtual network, where time is exact."""

import math

import numpy as np
import pytest

import oracle
from lqmesh_agent.config import LinkFaults, ScriptedEvent, Timing
from virtual_network import LOCKSTEP, Network, events, ring, rows


@pytest.mark.parametrize("seed", range(10))
def test_lockstep_is_exact_under_loss_duplication_and_reordering(seed):
    network = Network(seed)
    network.set_faults(LinkFaults(loss=0.3, duplicate=0.2, jitter_s=0.05))
    agents = ring(network, Timing(0.1, None, last_step=40))
    network.run(100)
    assert [agent.exit.ending for agent in agents] == ["finished"] * 6
    np.testing.assert_allclose(
        rows(agents), oracle.trajectory(oracle.X0, oracle.RING, 40), atol=1e-14
    )


def test_an_agent_whose_gate_opens_late_is_not_evicted_by_a_neighbor_that_has_begun():
    network = Network()
    a = network.spawn("a", 0.0, ["b"], LOCKSTEP, gated=True)
    b = network.spawn("b", 0.0, ["a"], LOCKSTEP, gated=True)
    network.run(1)
    for agent in a, b:
        network.call(agent, "start", agent.now_s)
        network.run(5 * LOCKSTEP.timeout_s)
    assert events([a, b], "evicted") == []
    assert a.used[0] == {b.hello.incarnation: 1}


def test_neighbors_that_die_at_one_boundary_do_not_wait_for_each_other():
    network = Network()
    kill = (ScriptedEvent(5, "kill"),)
    agents = ring(network, Timing(0.1, None, last_step=10), {2: kill, 3: kill})
    network.run(1)
    assert not network.alive
    assert [max(agent.rows) for agent in agents] == [10, 10, 4, 4, 10, 10]
    assert events(agents, "evicted") == [("1", "2"), ("4", "3")]


def test_a_lockstep_agent_that_returns_skips_to_its_neighbors():
    network = Network()
    agents = ring(network, LOCKSTEP)
    network.run(0.5)
    network.pause(agents[0], 30)
    network.run(31)
    assert agents[0].neighbors == ["1", "5"]
    assert agents[0].node.clock.step > 1000 > len(agents[0].rows)


def test_a_long_pause_ends_in_readmission():
    network = Network()
    agents = ring(network, Timing(1.0, 1.0, timeout_s=10))
    network.run(3)
    network.pause(agents[0], 900)
    network.run(1000)
    assert agents[0].neighbors == ["1", "5"]
    assert np.ptp([agent.dynamics.state for agent in agents]) < 1e-6
    assert events([agents[0]], "evicted") == []


def test_paced_boundaries_follow_the_fastest_clock_without_drift():
    network = Network(drift=2e-4)
    agents = ring(network, Timing(1.0, 1.0, timeout_s=20))
    network.run(3000.5)
    expected = math.floor(3000.5 * max(agent.rate for agent in agents) - 0.1)
    assert {agent.node.clock.step for agent in agents} <= {expected + 1, expected + 2}
    assert np.ptp([a.node.clock.elapsed_s(a.now_s) for a in agents]) < 0.06
    assert not any(agent.node.reporter.counts["held_samples"] for agent in agents)


def test_a_late_sample_is_replaced_by_the_newest_and_counted():
    network = Network()
    timing = Timing(1.0, 1.0, timeout_s=100)
    one, other = network.spawn("a", 0.0, ["b"], timing), network.spawn("b", 6.0, ["a"], timing)
    network.run(0.7)
    network.blocked.add(("b", "a"))
    network.run(2)
    decay = math.exp(oracle.gain())
    average = (one.rows[1] + 6.0) / 2
    assert one.rows[2] == pytest.approx(average + decay * (one.rows[1] - average))
    assert (
        one.node.reporter.counts["held_samples"],
        other.node.reporter.counts["held_samples"],
    ) == (
        2,
        0,
    )


def test_a_boundary_that_comes_later_than_the_neighbors_wait_is_an_overrun():
    network = Network()
    agent = network.spawn("a", 0.0, [], Timing(1.0, 1.0, timeout_s=100))
    for late_s, overruns in (0.4, 0), (0.6, 1), (2.6, 4):
        network.run(math.ceil(network.now_s) + 0.5 - network.now_s)
        network.pause(agent, 0.5 + late_s)
        network.run(0.6 + late_s)
        assert agent.node.reporter.counts["overruns"] == overruns
