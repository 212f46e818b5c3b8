"""Each law of the gallery gives its known result, and fails where it should."""

import numpy as np
import pytest

import lqmesh
from sandbox import CONFIGS


def play(name, out=None, **overrides):
    keys = {key.replace("__", "."): value for key, value in overrides.items()}
    return lqmesh.simulate(
        lqmesh.load_scenario(CONFIGS / f"{name}.toml", keys), out, record=bool(out)
    )


def test_the_triggered_law_agrees_with_under_a_third_of_the_messages():
    found = play("triggered")
    assert found.consensus_value == pytest.approx(2 / 3, abs=1e-12)
    assert found.messages < play("paper").messages / 3 == 600
    assert not play("triggered", control__law_options__decay=0).consensus


def test_w_msr_stays_in_the_honest_range_where_the_papers_law_follows_the_liar(tmp_path):
    found = play("w-msr", tmp_path / "run")
    honest = lqmesh.read(found.recording).x[:, :5]
    assert (found.goal["reached"], honest.min(), honest.max()) == (True, -2, 2)
    assert play("w-msr", control__law="lq").final["1"] > 45


def test_push_sum_finds_the_plain_mean_where_averaging_does_not():
    assert play("push-sum").consensus_value == pytest.approx(2 / 3, abs=1e-9)
    assert abs(play("push-sum", control__law="lq").consensus_value - 2 / 3) > 0.2


def test_gradient_tracking_finds_the_minimizer_where_plain_descent_is_biased():
    assert list(play("gradient-tracking").final.values()) == pytest.approx([91 / 21] * 6, abs=1e-8)
    assert play("gradient-tracking", control__law_options__tracking=False).goal["distance"] > 0.05


def test_distances_hold_a_square_only_on_a_rigid_graph():
    a, b, c, d = np.array(list(play("distances").final.values()))
    assert np.linalg.norm([a - b, b - c, a - c, b - d], axis=1) ** 2 == pytest.approx([1, 1, 2, 2])
    assert not play("distances", graph__edges=[[1, 2], [2, 3], [3, 4], [4, 1]]).goal["reached"]


@pytest.mark.parametrize(("delay", "rate"), [(0.38, 0.99963551), (0.39, 1.00010646)])
def test_a_uniform_delay_converges_at_38_steps_and_diverges_at_39(tmp_path, delay, rate):
    x = lqmesh.read(
        play("delay-margin", tmp_path / "run", channel__delay=delay, run__duration=30).recording
    ).x
    mode = x[1000:, :, 0] @ [1, -1, 1, -1, 1, -1]
    # A decaying oscillation obeys m(k + 1) = 2ρ·cos(θ)·m(k) − ρ²·m(k − 1).
    fitted = np.linalg.lstsq(np.column_stack([mode[1:-1], mode[:-2]]), mode[2:], rcond=None)[0]
    assert np.sqrt(-fitted[1]) == pytest.approx(rate, abs=1e-8)


@pytest.mark.parametrize(("beta", "grows"), [(0.39, True), (0.43, False)])
@pytest.mark.slow
def test_double_integrators_need_a_damping_above_its_threshold(beta, grows):
    early, late = (
        play("second-order", control__law_options__beta=beta, run__duration=t) for t in (5, 55)
    )
    assert (late.disagreement > early.disagreement) == grows
