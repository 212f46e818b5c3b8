"""The wait for samples alone."""

import pytest

from lqmesh_agent.config import LinkFaults, Timing
from lqmesh_agent.protocol.waiting import SampleWaits
from virtual_network import LOCKSTEP, PACED, Network, events, ring


@pytest.mark.parametrize("timeout_s", [0.05, 0.4, 2.0, 1000.0])
@pytest.mark.parametrize("step_s", [1e-5, 1e-2, 10.0])
def test_a_wait_with_its_stall_takes_a_third_of_the_timeout_or_a_second_at_most(timeout_s, step_s):
    waits = SampleWaits(Timing(0.1, None, timeout_s=timeout_s), 0)
    waits.begin(0, 0.0)
    waits.measure(100, now_s := 100 * step_s)
    wait = waits.begin(100, now_s)
    assert 0 < wait.stall_s <= wait.until_s - now_s + 1e-9
    assert wait.until_s - now_s + wait.stall_s <= min(timeout_s / 3, 1.0) + 1e-9
    assert waits.begin(100, now_s + 1) is None


@pytest.mark.parametrize(
    ("timing", "faults", "expected"),
    [
        (LOCKSTEP, LinkFaults(duplicate=0.3), True),
        (LOCKSTEP, LinkFaults(loss=0.3), False),
        (PACED, LinkFaults(), False),
    ],
)
def test_only_steady_lockstep_waits_for_samples_alone(timing, faults, expected):
    network = Network()
    network.set_faults(faults)
    agents = ring(network, timing)
    network.run(5)
    assert [agent.wait.samples_only for agent in agents] == [expected] * 6


def test_a_crash_is_noticed_after_a_stall_and_long_before_the_timeout():
    network = Network()
    agents = ring(network, Timing(0.1, None, timeout_s=100))
    network.run(2)
    network.crash(agents[0])
    network.run(0.4)
    assert events(agents, "evicted") == [("1", "0"), ("5", "0")]
