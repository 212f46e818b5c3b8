"""What an agent does with frames that no sound neighbor sends."""

import math
import random
import struct

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lqmesh_agent.links.buffer import MAX_SAMPLES
from lqmesh_agent.messages import wire
from virtual_network import LOCKSTEP, PACED, Network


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
