"""How links come up or are refused, on the virtual network."""

import msgpack
import pytest

from lqmesh_agent.config import LinkFaults, Timing
from lqmesh_agent.links import handshake
from lqmesh_agent.messages import wire
from virtual_network import LOCKSTEP, PACED, Network, events, ring, rows


@pytest.mark.parametrize("late_s", [0.0, 0.031], ids=["crossing", "ahead of the hello"])
def test_a_listed_link_comes_up_in_two_heartbeats_from_each_end_and_drops_nothing(late_s):
    network = Network()
    a = network.spawn("a", 0.0, ["b"], LOCKSTEP, gated=True)
    network.run(late_s)
    b = network.spawn("b", 0.0, ["a"], LOCKSTEP, gated=True)
    network.run(5)
    for agent in a, b:
        [link] = agent.node.neighborhood.links.values()
        assert (link.life.start, link.delivery.sequence, link.delivery.settled) == (0, 2, True)
        assert not agent.node.reporter.counts


def test_a_newcomer_does_not_wait_for_a_listed_neighbor_that_is_leaving():
    network = Network()
    a, b = network.spawn("a", 0.0, ["b"], PACED), network.spawn("b", 0.0, ["a"], PACED)
    network.run(1)
    network.pause(b, 10)  # so that a lingers
    network.call(a, "leave")
    newcomer = network.spawn("new", 0.0, ["a"], PACED)
    network.run(1)
    assert a.alive
    assert newcomer.rows


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"timing": Timing(0.2, 0.5)}, "has period 0.2, but '0' has period 0.1"),
        ({"timing": LOCKSTEP}, "has speed max"),
        ({"agent_id": "0"}, "is held by a live agent"),
        ({"agent_id": "1"}, "is held by a live agent at ipc://1"),
    ],
)
def test_a_mismatched_or_duplicate_newcomer_is_refused_with_the_reason(changes, reason):
    network = Network()
    agents = ring(network, PACED)
    network.run(1)
    keys = {"agent_id": "new", "state": 99.0, "neighbors": ["0"], "timing": PACED} | changes
    newcomer = network.spawn(**keys, name="elsewhere")
    network.run(3)
    assert newcomer.exit.ending == "refused"
    assert reason in newcomer.exit.reason
    assert agents[0].neighbors == ["1", "5"]
    assert rows(agents).max() <= 3


def test_a_hello_of_another_run_size_or_version_is_refused():
    network = Network()
    agent = network.spawn("a", 0.0, [], PACED, run="ours")
    hello = wire.Hello("ours", "b", 5, "ipc://b", 0.1, 0.5, 1, 0)
    for body in (
        wire.encode(b"", hello._replace(run="theirs")),
        wire.encode(b"", hello._replace(state_size=2)),
        msgpack.packb([1, "hello", "ours", "b", 5, "anything"]),
    ):
        network.call(agent, "connected", body)
    network.run(1)
    causes = [event[2]["cause"] for event in agent.events if event[1] == "refused"]
    assert ["'theirs'" in causes[0], "state size 2" in causes[1], "not 1" in causes[2]] == [
        True
    ] * 3
    assert not agent.node.neighborhood.links


def test_a_listed_neighbor_is_awaited_for_the_whole_patience_and_no_longer():
    for late_s, awaited in (4, True), (6, False):
        network, timing = Network(), Timing(0.1, 1.0, patience_s=5)
        a = network.spawn("a", 0.0, ["b"], timing)
        network.run(late_s)
        b = network.spawn("b", 1.0, ["a"], timing)
        network.run(3)
        assert (b.hello.incarnation in a.used[0], a.neighbors) == (awaited, ["b"])


def test_a_link_beyond_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(handshake, "MAX_LINKS", 2)
    network = Network()
    hub, *others = [network.spawn("hub", 0.0, [], PACED)] + [
        network.spawn(n, 0.0, ["hub"], PACED) for n in "abc"
    ]
    network.run(3)
    assert (hub.neighbors, others[2].exit.ending) == (["a", "b"], "refused")


def test_an_unlink_that_is_lost_is_repeated_until_the_peer_has_it():
    network = Network()
    a, b = network.spawn("a", 0.0, ["b"], PACED), network.spawn("b", 0.0, ["a"], PACED)
    network.run(1)
    network.blocked.add(("a", "b"))
    network.call(a, "unlink", b.config.address)
    network.run(1)
    network.blocked.clear()
    network.run(3)
    assert (events([b], "unlinked"), events([b], "evicted")) == ([("b", "a")], [])


@pytest.mark.parametrize("scheme", ["ipc", "tcp"])
@pytest.mark.slow
def test_a_link_comes_back_however_soon_after_its_unlink(scheme):
    for seed in range(40):
        network = Network(seed, scheme)
        network.set_faults(LinkFaults(loss=0.1, jitter_s=0.02))
        timing = (LOCKSTEP, PACED)[seed % 2]
        a, b, _ = (network.spawn(n, 0.0, sorted(set("abc") - {n}), timing) for n in "abc")
        network.run(1)
        for weight in 0.0, 1.0:
            for one, other in (a, b), (b, a):
                network.call(one, "link", other.config.address, weight, weight)
                network.run(network.rng.expovariate(10))
        network.run(1.5 * timing.timeout_s)
        assert (a.neighbors, b.neighbors) == (["b", "c"], ["a", "c"]), seed
