"""What an agent waits for between calls. The runtime and the seeded simulator both obey this.

A poll of all inputs costs about as much as a step. So an agent in steady lockstep waits on its
neighbors' socket alone for a while, and timers, hellos and commands are handled after that.
"""

from typing import NamedTuple

from lqmesh_agent.config import Timing

STEPS = 50
"""About how many steps a wait for samples alone lasts."""
SHORTEST_S, LONGEST_S = 0.1, 0.5
STALL_STEPS = 10
"""A gap of this many steps' time may mean a dead neighbor, which only the other socket shows."""
SHORTEST_STALL_S = 0.02


class Wait(NamedTuple):
    """Wait for any input until `until_s`, and then call `tick`.

    With `samples_only`, take neighbors' frames and nothing else, until one comes after `until_s`,
    none comes for `stall_s`, or the node returns an action. Then take all input, and call `tick`.
    Other input may end that wait early.
    """

    until_s: float
    stall_s: float = 0.0
    samples_only: bool = False


class SampleWaits:
    """Sizes each wait for samples alone by the rate of the steps since the last one."""

    def __init__(self, timing: Timing, first_step: int) -> None:
        # A wait and its final stall run no timer. Together they take a third of the timeout at
        # most, or the agent would take itself to have been stopped, and evict too late.
        self._longest_s = min(LONGEST_S, timing.timeout_s / 6)
        self._last_step = first_step - 1
        self._began_s: float | None = None
        self._step_s = 0.0

    def measure(self, step: int, now_s: float) -> None:
        if self._began_s is not None:
            self._step_s = (now_s - self._began_s) / max(1, step - self._last_step)
            self._began_s = None

    def begin(self, step: int, now_s: float) -> Wait | None:
        """Return None if the agent has not stepped since the last such wait began."""
        if step <= self._last_step:
            return None
        self._last_step, self._began_s = step, now_s
        span_s = min(self._longest_s, max(SHORTEST_S, STEPS * self._step_s))
        stall_s = min(self._longest_s, max(SHORTEST_STALL_S, STALL_STEPS * self._step_s))
        return Wait(now_s + span_s, stall_s, samples_only=True)
