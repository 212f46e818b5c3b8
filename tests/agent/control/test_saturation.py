"""The motion of a linear plant under input limits, against closed forms."""

import math

import numpy as np
import pytest

from lqmesh_agent.control.saturation import ClippedMotion

ONE = np.ones((1, 1))


@pytest.mark.parametrize("gain", [2.0, 300.0])
@pytest.mark.parametrize("start", [0.4, 0.5, 0.5 + 1e-15, 0.9, -1.3, 1700.0])
def test_an_integrator_runs_at_its_limit_and_then_decays(gain, start):
    motion = ClippedMotion(0 * ONE, ONE, 0 * ONE, np.array([[-gain, gain]]), np.ones(1), gain)
    times, at_limit_s = np.linspace(0, 1, 7), max(0.0, abs(start) - 1 / gain)
    expected = [
        math.copysign(abs(start) - min(t, at_limit_s), start)
        * math.exp(-gain * max(0, t - at_limit_s))
        for t in times
    ]
    found = motion.move(np.array([start]), np.zeros(1), times)[:, 0]
    np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-13)


def test_an_input_meets_and_leaves_both_limits_within_one_period():
    # The reference turns on the unit circle, and the plant integrates its clipped sine.
    turning, gain = np.array([[0.0, 1], [-1, 0]]), np.array([[0.0, 0, 1, 0]])
    motion = ClippedMotion(0 * turning, np.eye(2, 1), turning, gain, np.array([0.5]), 1.0)
    found = motion.move(np.zeros(2), np.array([0.0, 1]), np.array([1, 2, 3]) * math.pi)[:, 0]
    half_turn = 2 * (1 - math.cos(math.pi / 6)) + 0.5 * 2 * math.pi / 3
    np.testing.assert_allclose(found, [half_turn, 0, half_turn], rtol=0, atol=1e-13)
