"""Seeded schedules of faults against the protocol."""

import pytest

from chaos import Chaos


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(first, marks=pytest.mark.slow) for first in (50, 250))]
)
def test_seeded_chaos(first):
    for seed in range(first, first + 50):
        try:
            Chaos(seed).run()
        except AssertionError as error:
            raise AssertionError(f"replay: scripts/run_chaos.py 1 --first {seed}") from error


def test_a_seed_replays_the_same_history():
    def history():
        chaos = Chaos(5)
        chaos.run()
        return [(process.rows, process.events) for process in chaos.network.processes]

    assert history() == history()


def test_two_ends_that_both_call_find_each_other_after_a_changed_address():
    Chaos(28125).run()
