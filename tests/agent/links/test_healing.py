"""Calls to the replacements of a lost agent, on the virtual network."""

import pytest

from lqmesh_agent.config import LinkFaults, ScriptedEvent, Timing
from virtual_network import PACED, Network, events


def test_a_healing_call_that_fails_does_not_end_the_calls_to_a_listed_neighbor():
    network = Network(scheme="tcp")
    network.blocked |= {("a", "c"), ("c", "a")}
    timing = Timing(0.1, 0.5, patience_s=1)
    a, b, c = (
        network.spawn(name, 0.0, sorted(set("abc") - {name}), timing, heal=True) for name in "abc"
    )
    network.run(3)
    network.crash(b)
    network.run(3 * timing.timeout_s)
    assert len(events([a], "absent")) == 2  # at the start, and as b's replacement
    network.blocked.clear()
    network.run(3 * timing.timeout_s)
    assert (a.neighbors, c.neighbors) == (["c"], ["a"])


def test_one_replacement_answering_late_does_not_shorten_the_wait_for_the_other():
    network = Network()
    hub = network.spawn("hub", 0.0, "abc", PACED, heal=True)
    a, b, c = (network.spawn(name, 0.0, ["hub"], PACED, heal=True) for name in "abc")
    network.run(1)
    for peer, seconds in ("a", 0.4), ("c", 1.5):
        pairs = {("b", peer), (peer, "b")}
        network.blocked |= pairs
        network.at(network.now_s + seconds, network.blocked.difference_update, pairs)
    network.crash(hub)
    network.run(4)
    assert events([a, b, c], "absent") == []
    assert [agent.neighbors for agent in (a, b, c)] == [["b"], ["a", "c"], ["b"]]


def test_an_agent_that_was_unlinked_before_its_neighbor_died_calls_no_replacement():
    network = Network()
    a, b, c = (
        network.spawn(n, 0.0, own, PACED, heal=True)
        for n, own in [("a", "b"), ("b", "ac"), ("c", "b")]
    )
    network.run(1)
    network.call(a, "unlink", b.config.address)
    network.blocked.add(("b", "a"))
    network.run(1)
    network.crash(b)
    network.run(5)
    assert (a.neighbors, c.neighbors) == ([], [])


def healed_around_two(seed):
    """Return the links that a ring of six makes when agents 2 and 3 end at step 10."""
    network = Network(seed)
    rng, timing = network.rng, Timing(0.1, None, last_step=16)
    network.set_faults(LinkFaults(loss=rng.choice([0, 0.3]), jitter_s=0.02))
    agents = [
        network.spawn(
            *(str(i), 0.0, [str((i + 1) % 6), str((i - 1) % 6)], timing),
            events=(ScriptedEvent(10, rng.choice(["kill", "leave"])),) * (i in (2, 3)),
            heal=True,
        )
        for i in range(6)
    ]
    network.run(10, until=lambda: any(agent.node.clock.step >= 9 for agent in agents))
    network.pause(rng.choice(agents), rng.uniform(0, 0.4))
    network.run(30)
    return {k: [len(agents[i].used[k]) for i in (1, 4)] for k in range(10, 16)}


@pytest.mark.slow
def test_two_adjacent_losses_heal_at_their_step_whichever_is_noticed_first():
    for seed in range(60):
        assert healed_around_two(seed) == {k: [2, 2] for k in range(10, 16)}, seed
