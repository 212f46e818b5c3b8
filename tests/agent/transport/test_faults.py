"""The injector does what `[faults]` asks for."""

import math
from collections import Counter

import pytest

from lqmesh_agent.config import Faults, LinkFaults
from lqmesh_agent.messages import wire
from lqmesh_agent.transport.faults import FaultInjector

COUNT = 4000


def frame(sender, number):
    return wire.sample_topic(1) + wire.pack([wire.VERSION, "", sender, 1, number])


def copies(injector, sender, now_s=0.0):
    """Return how many frames came once, twice, and so on."""
    for number in range(COUNT):
        injector.put(frame(sender, number), now_s)
    return Counter(Counter(injector.take(1e9)).values())


def test_losses_and_duplicates_come_at_their_rates_and_only_on_their_link():
    injector = FaultInjector(Faults(1, by_sender={"b": LinkFaults(0.25, 0.4)}), "a")
    found = copies(injector, "b")
    assert (found[1] / COUNT, found[2] / COUNT) == pytest.approx((0.45, 0.3), abs=0.03)
    assert copies(injector, "c") == {1: COUNT}


def test_frames_wait_for_their_delay_and_at_most_their_jitter():
    injector = FaultInjector(Faults(1, LinkFaults(delay_s=2.0, jitter_s=1.0)), "a")
    for number in range(COUNT):
        injector.put(frame("b", number), 10.0)
    arrived = [len(injector.take(now_s)) for now_s in (11.999, 12.5, 13.0)]
    assert arrived == pytest.approx([0, COUNT / 2, COUNT / 2], rel=0.06)
    assert injector.deadline_s == math.inf


def test_a_partition_cuts_its_senders_until_its_end():
    injector = FaultInjector(Faults(), "a")
    injector.cut(("b",), 5.0)
    injector.cut(("b",), 3.0)
    assert copies(injector, "b", 4.0) == {}
    assert copies(injector, "c", 4.0) == copies(injector, "b", 5.0) == {1: COUNT}
