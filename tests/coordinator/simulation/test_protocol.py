"""`simulate` against the protocol on a virtual network."""

import pytest

import lqmesh
from crowds import crowd
from random_scripts import check_law, check_script, run_virtually


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_a_crowd_is_the_same_to_the_last_bit(seed):
    scenario = crowd(seed, duration=8)
    agents = run_virtually(scenario, seed)
    ends = {a.config.id: a.dynamics.state for a in agents if a.exit.ending == "finished"}
    assert ends == lqmesh.simulate(scenario, record=False).final


@pytest.mark.parametrize("seed", [*range(28), 221, 365, 684, 795])
@pytest.mark.slow
def test_a_users_law_is_told_the_same(seed):
    check_law(seed)


@pytest.mark.slow
def test_a_random_script_is_the_same():
    for seed in [*range(80), 101, 143]:
        try:
            check_script(seed)
        except AssertionError as error:
            replay = f"scripts/run_chaos.py 1 --first {seed} --check script"
            raise AssertionError(f"replay: {replay}") from error
