"""A neighbor's samples, from their arrival to the step that uses them."""

import math
from typing import Any

PRUNE_AT_SAMPLES = 16
MAX_SAMPLES = 256


class SampleBuffer:
    # Slots keep these fields close in memory, which counts among a thousand processes.
    __slots__ = ("in_use", "last_sample_s", "oldest_step", "peer_step", "samples")

    def __init__(self) -> None:
        self.samples: dict[int, Any] = {}
        self.oldest_step = 0
        """Samples before this step have been used or discarded."""
        self.peer_step = 0
        """The furthest step that the peer is known to have reached."""
        self.last_sample_s = -math.inf
        self.in_use = False
        """Whether the samples enter the agent's present step."""

    def set_in_use(self, in_use: bool) -> None:
        self.in_use = in_use

    def put_newest(self, step: int, state: Any, now_s: float) -> bool:
        """Keep the usual lockstep sample, which is in use and newer than all others, or return False.

        The sample of two steps before has been used, since a neighbor is at most one step ahead.
        """
        if self.in_use and step > self.peer_step:
            self.last_sample_s, self.peer_step, self.samples[step] = now_s, step, state
            self.samples.pop(step - 2, None)
            self.oldest_step = step - 1
            return True
        return False

    def put(self, step: int, state: Any, present: int) -> None:
        if len(self.samples) >= PRUNE_AT_SAMPLES:
            self.oldest_step = oldest = self.newest(present) or 0
            self.samples = {k: sample for k, sample in self.samples.items() if k >= oldest}
        if len(self.samples) < MAX_SAMPLES or step == present:
            self.samples[step] = state

    def note_peer_step(self, step: int) -> None:
        self.peer_step = max(self.peer_step, step)

    def has_had(self, step: int) -> bool:
        return step in self.samples or step < self.oldest_step

    def newest(self, step: int) -> int | None:
        """Return the step of the newest sample that is not from the future."""
        return max((k for k in self.samples if k <= step), default=None)

    def is_out_of_reach(self, step: int) -> bool:
        """Say whether the peer has gone too far to send its sample of `step` again."""
        return step not in self.samples and self.peer_step > step + 1
