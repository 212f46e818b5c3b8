"""Who is evicted and who is not, on the virtual network."""

import pytest

from lqmesh_agent.config import LinkFaults, Timing
from virtual_network import LOCKSTEP, PACED, Network, events, ring


def test_a_peer_that_redials_over_ipc_is_not_given_up_for_dead():
    network = Network()
    a, b = network.spawn("a", 0.0, ["b"], PACED), network.spawn("b", 0.0, ["a"], PACED)
    network.run(1)
    network.reset(b, a.config.address)
    network.run(1)
    assert (a.neighbors, b.neighbors) == (["b"], ["a"])
    network.crash(b)
    network.run(2 * PACED.timeout_s)
    assert not a.dialled


@pytest.mark.parametrize("timing", [LOCKSTEP, PACED])
def test_waiting_on_a_silent_neighbor_evicts_nobody_else(timing):
    network = Network()
    agents = ring(network, timing)
    network.run(0.5)
    network.pause(agents[0], 600)
    network.run(10)
    assert events(agents, "evicted") == [("1", "0"), ("5", "0")]


@pytest.mark.parametrize("scheme", ["ipc", "tcp"])
@pytest.mark.parametrize("timing", [LOCKSTEP, PACED], ids=["lockstep", "paced"])
@pytest.mark.slow
def test_an_agent_that_was_stopped_evicts_nobody(timing, scheme):
    for seed in range(40):
        network = Network(seed, scheme)
        network.set_faults(LinkFaults(jitter_s=0.02))
        agents = ring(network, timing)
        network.run(network.rng.uniform(0.5, 0.7))
        network.pause(agents[0], network.rng.uniform(1.2, 2.5) * timing.timeout_s)
        network.run(3 * timing.timeout_s)
        assert events(agents, "evicted") == [("1", "0"), ("5", "0")], seed


def test_a_stop_does_not_use_up_the_time_that_a_reset_connection_has_to_come_back():
    for seed in range(10):
        network = Network(seed, "tcp")
        agents = ring(network, LOCKSTEP)
        network.run(0.5)
        network.reset(agents[1], agents[0].config.address)
        network.run(1, until=lambda first=agents[0]: first.node.neighborhood.links.closed)
        network.pause(agents[0], 0.45 * LOCKSTEP.timeout_s)
        network.run(LOCKSTEP.timeout_s)
        assert events(agents, "evicted") == [], seed


def test_a_stop_does_not_lengthen_a_wait_that_began_after_it():
    for seed in range(10):
        network = Network(seed)
        a, b, c = (
            network.spawn(name, 0.0, neighbors, PACED, heal=True)
            for name, neighbors in [("a", "b"), ("b", "ac"), ("c", "b")]
        )
        network.run(1)
        network.pause(a, 60)
        network.crash(b)
        network.crash(c)
        network.run(60 + 1.5 * PACED.timeout_s)
        assert events([a], "absent") == [("a", c.config.address)], seed


@pytest.mark.parametrize("timing", [LOCKSTEP, PACED], ids=["lockstep", "paced"])
@pytest.mark.parametrize(
    ("fault", "cause", "doubts"), [("pause", "timeout", 1), ("crash", "closed", 0)]
)
def test_only_an_eviction_for_silence_puts_exactness_in_doubt(timing, fault, cause, doubts):
    network = Network()
    a, b = network.spawn("a", 0.0, ["b"], timing), network.spawn("b", 0.0, ["a"], timing)
    network.run(1)
    network.pause(b, 600) if fault == "pause" else network.crash(b)
    network.run(0.85 * timing.timeout_s)
    assert a.node.reporter.counts["evictions"] == (fault == "crash")
    network.run(0.4 * timing.timeout_s)
    assert [detail["cause"] for _, kind, detail in a.events if kind == "evicted"] == [cause]
    assert (a.node.reporter.counts["evictions"], a.node.reporter.counts["doubts"]) == (1, doubts)


def test_on_a_saturated_host_a_neighbor_may_be_silent_for_that_much_longer():
    network = Network()
    network.slack_s = 3.0
    a, b = network.spawn("a", 0.0, ["b"], PACED), network.spawn("b", 0.0, ["a"], PACED)
    network.run(1)
    network.pause(b, 600)
    network.run(PACED.timeout_s + 2.5)
    assert a.neighbors == ["b"]
    network.run(1.5)
    assert a.neighbors == []


@pytest.mark.parametrize("timing", [LOCKSTEP, PACED])
@pytest.mark.parametrize(("late_s", "absent"), [(2.5, 0), (4.5, 1)])
def test_on_a_saturated_host_a_newcomer_waits_that_much_longer_for_an_answer(
    timing, late_s, absent
):
    network = Network()
    network.slack_s = 3.0
    _, b = network.spawn("a", 0.0, ["b"], timing), network.spawn("b", 0.0, ["a"], timing)
    network.run(1)
    network.pause(b, late_s)
    newcomer = network.spawn("c", 0.0, ["a", "b"], timing)
    network.run(10)
    assert (len(events([newcomer], "absent")), newcomer.neighbors) == (absent, ["a", "b"])


@pytest.mark.parametrize("seed", range(8))
def test_hellos_do_not_keep_alive_a_link_on_which_nothing_is_heard(seed):
    # The first end to time out dials again at every timeout, and each dial says hello.
    network, timing = Network(seed, scheme="tcp"), Timing(0.1, 1.0)
    a, b = (network.spawn(own, 0.0, [other], timing) for own, other in ("ab", "ba"))
    network.run(1 + seed / 40)
    network.half_open.add((a, b.config.address))
    network.run(0.5)
    network.half_open.add((b, a.config.address))
    network.run(2 * timing.timeout_s)
    assert not network.half_open
    assert (a.neighbors, b.neighbors) == (["b"], ["a"])


def test_a_newcomer_that_sees_losses_asks_again_at_a_bounded_rate():
    network = Network()
    a = network.spawn("a", 0.0, ["b", "absent"], Timing(0.1, None))
    network.spawn("b", 0.0, ["a", "absent"], Timing(0.1, None))
    network.run(0.5)
    a.node.neighborhood.notice_loss(a.now_s)
    for _ in range(5):
        network.call(a, "tick")
        assert a.node.next_wait(a.now_s).until_s > a.now_s
    a.sent_s.clear()
    a.node.neighborhood.announce(a.node.neighborhood.links[network.address("b")], a.now_s)
    for _ in range(100):
        network.call(a, "tick")
    assert len(a.sent_s) <= 2
