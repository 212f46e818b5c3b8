"""The protocol core on a virtual network, where time is exact."""

import math
import random
import struct

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import oracle
from chaos import Chaos
from lqmesh_agent.config import ScriptedEvent, Timing
from lqmesh_agent.links.buffer import MAX_SAMPLES
from lqmesh_agent.messages import wire
from virtual_network import Network, Weather

LOCKSTEP = Timing(0.1, None)
PACED = Timing(0.1, 0.5)


def ring(network, timing, events=None):
    return [
        network.spawn(
            *(str(i), float(x), [str((i + 1) % 6), str((i - 1) % 6)], timing),
            events=(events or {}).get(i, ()),
        )
        for i, x in enumerate(oracle.X0)
    ]


def rows(agents):
    return np.array([[agent.rows[k] for k in sorted(agent.rows)] for agent in agents]).T


def events(agents, kind):
    return [(a.config.id, e[2]["peer"]) for a in agents for e in a.events if e[1] == kind]


@pytest.mark.parametrize("first", range(0, 300, 50))
def test_seeded_chaos(first):
    for seed in range(first, first + 50):
        try:
            Chaos(seed).run()
        except AssertionError as error:
            raise AssertionError(f"replay: scripts/run_chaos.py 1 --first {seed}") from error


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


def test_a_seed_replays_the_same_history():
    def history():
        chaos = Chaos(5)
        chaos.run()
        return [(process.rows, process.events) for process in chaos.network.processes]

    assert history() == history()


@pytest.mark.parametrize("seed", range(10))
def test_lockstep_is_exact_under_loss_duplication_and_reordering(seed):
    network = Network(seed)
    network.weather = Weather(loss=0.3, duplicate=0.2, jitter_s=0.05)
    agents = ring(network, Timing(0.1, None, last_step=40))
    network.run(100)
    assert [agent.exit.ending for agent in agents] == ["finished"] * 6
    np.testing.assert_allclose(
        rows(agents), oracle.trajectory(oracle.X0, oracle.RING, 40), atol=1e-14
    )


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


def test_an_agent_whose_gate_opens_late_is_not_evicted_by_a_neighbor_that_has_begun():
    network = Network()
    a = network.spawn("a", 0.0, ["b"], LOCKSTEP, gated=True)
    b = network.spawn("b", 0.0, ["a"], LOCKSTEP, gated=True)
    network.run(1)
    for agent in a, b:
        network.call(agent, "start", agent.now_s)
        network.run(5 * LOCKSTEP.timeout_s)
    assert events([a, b], "evicted") == []
    assert a.used[0] == [b.hello.incarnation]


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


def test_neighbors_that_die_at_one_boundary_do_not_wait_for_each_other():
    network = Network()
    kill = (ScriptedEvent(5, "kill"),)
    agents = ring(network, Timing(0.1, None, last_step=10), {2: kill, 3: kill})
    network.run(1)
    assert not network.alive
    assert [max(agent.rows) for agent in agents] == [10, 10, 4, 4, 10, 10]
    assert events(agents, "evicted") == [("1", "2"), ("4", "3")]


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
def test_an_agent_that_was_stopped_evicts_nobody(timing, scheme):
    for seed in range(40):
        network = Network(seed, scheme)
        network.weather = Weather(jitter_s=0.02)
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
        msgpack.packb([2, "hello", "ours", "b", 5, "anything"]),
    ):
        network.call(agent, "connected", body)
    network.run(1)
    causes = [event[2]["cause"] for event in agent.events if event[1] == "refused"]
    assert ["'theirs'" in causes[0], "state size 2" in causes[1], "not 2" in causes[2]] == [
        True
    ] * 3
    assert not agent.node.neighborhood.links


def linked_pair():
    network = Network()
    pair = network.spawn("a", 1.0, ["b"], PACED), network.spawn("b", 1.0, ["a"], PACED)
    network.run(1)
    return network, *pair


def sample(sender, period, *state, clock=-1.0, **header):
    hello = sender.hello._replace(**header)
    numbers = struct.pack(f"<qd{len(state)}d", period, clock, *state)
    return wire.sample_topic(hello.incarnation) + msgpack.packb([wire.VERSION, *hello[:3], numbers])


@pytest.mark.parametrize(
    ("counter", "forge"),
    [
        ("malformed", lambda b, k: b"S\xc1"),
        ("malformed", lambda b, k: b""),
        ("malformed", lambda b, k: sample(b, k, 9.0)[:-1]),
        ("malformed", lambda b, k: sample(b, k, 9.0, 9.0)),
        ("malformed", lambda b, k: sample(b, -1, 9.0)),
        ("malformed", lambda b, k: sample(b, k, 9.0, clock=math.inf)),
        ("non_finite", lambda b, k: sample(b, k, math.nan)),
        ("non_finite", lambda b, k: sample(b, k, 1e308)),
        ("oversized", lambda b, k: sample(b, k, *[9.0] * 100_000)),
        ("foreign", lambda b, k: sample(b, k, 9.0, run="other")),
        ("foreign", lambda b, k: sample(b, k, 9.0, incarnation=1)),
        ("replayed", lambda b, k: sample(b, k - 1, 9.0)),
    ],
)
def test_bad_messages_are_counted_and_enter_no_average(counter, forge):
    network, a, b = linked_pair()
    before = a.node.reporter.counts[f"dropped_{counter}"]
    network.call(a, "receive", forge(b, a.node.clock.step))
    assert a.node.reporter.counts[f"dropped_{counter}"] == before + 1
    network.run(1)
    assert (set(a.rows.values()), a.neighbors) == ({1.0}, ["b"])


def test_a_lockstep_neighbor_can_neither_repeat_a_sample_nor_flood_an_agent():
    network = Network()
    a, b = network.spawn("a", 0.0, ["b", "c"], LOCKSTEP), network.spawn("b", 0.0, ["a"], LOCKSTEP)
    network.spawn("c", 0.0, ["a"], LOCKSTEP)
    network.run(1)
    network.blocked.add(("c", "a"))
    network.run(0.5)
    period, link = a.node.clock.step, a.node.neighborhood.links[b.config.address]
    for k in range(period - 1, period + 1000):
        network.call(a, "receive", sample(b, k, 9.0))
    assert (link.buffer.samples[period], link.buffer.samples[period + 1]) == (0.0, 0.0)
    assert len(link.buffer.samples) <= MAX_SAMPLES


JUNK = st.recursive(
    st.none()
    | st.booleans()
    | st.integers(-5, 2**63)
    | st.floats()
    | st.text(max_size=3)
    | st.binary(max_size=3),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=6,
)


@given(st.lists(st.tuples(st.integers(0, 17), JUNK), min_size=1, max_size=20), st.integers())
def test_no_mangled_heartbeat_or_hello_crashes_an_agent(changes, seed):
    network, a, b = linked_pair()
    link = b.node.neighborhood.links[a.config.address]
    for place, junk in changes:
        b.node.neighborhood.send_heartbeat(link, b.now_s, ask=True)
        frame = b.node.output.frames.pop()
        fields, hello = msgpack.unpackb(frame[9:]), msgpack.unpackb(b.hello_body)
        fields[place] = hello[place % len(hello)] = junk
        network.call(a, "receive", frame[:9] + msgpack.packb(fields))
        network.call(a, "receive", frame[:9] + random.Random(seed).randbytes(20))
        network.call(a, "connected", msgpack.packb(hello))
        network.run(0.1)
    assert math.isfinite(a.dynamics.state)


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
