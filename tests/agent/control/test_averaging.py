"""The average of one agent."""

import itertools
from fractions import Fraction

import pytest

from lqmesh_agent.config import AgentConfig, Timing
from lqmesh_agent.control.hearing import Contact
from lqmesh_agent.dynamics.factory import make_dynamics
from lqmesh_agent.model import Model

SAMPLES = [1e16, 1.0, -1e16]


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("model", [Model(), Model(input_limit=(1.0,))], ids=["plain", "limited"])
def test_the_average_is_correctly_rounded_in_any_order_of_arrival(model, size):
    exact = float(sum(map(Fraction, SAMPLES)) / 4)
    for order in itertools.permutations(SAMPLES):
        dynamics = make_dynamics(AgentConfig("a", "", (0.0,) * size, model, Timing(0.1)))
        dynamics.sample(0, 3)
        samples = [x if size == 1 else [x] * size for x in order]
        assert dynamics.advance(samples, [Contact(name, i) for i, name in enumerate("bcd")]) == (
            exact if size == 1 else [exact] * size
        )
