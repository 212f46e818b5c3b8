"""Hints to the scheduler, and its delay, on a host with more agents than cores."""

import os
from contextlib import suppress
from typing import NamedTuple

MAX_PINNED_PER_CORE = 8
"""With more, the cores are kept busier by letting the scheduler move agents between them."""
TURN_S = 0.01
"""A generous guess at how long each runnable thread keeps a core from the others."""


def cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def queueing_delay_s() -> float:
    """Return how long a runnable process may have to wait for a core just now."""
    runnable = os.getloadavg()[0]
    with suppress(OSError), open("/proc/loadavg", "rb", buffering=0) as file:
        runnable = max(runnable, int(file.read(64).split()[3].split(b"/")[0]))
    return TURN_S * runnable / len(cores())


class CpuPolicy(NamedTuple):
    """How a lockstep agent is scheduled on a host with more agents than cores.

    Each sample passes through a ZeroMQ thread at both ends. Waking those at once, or on another
    core, costs more than the step itself. Both remedies trade latency for throughput.
    """

    core: int | None

    def take(self) -> None:
        """Apply to this process and to the threads that it starts later."""
        with suppress(AttributeError, OSError):  # macOS has neither call
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            if self.core is not None:
                os.sched_setaffinity(0, {self.core})


def cpu_policies(count: int, lockstep: bool) -> list[CpuPolicy | None]:
    own = cores()
    if not lockstep or count < 2 * len(own):
        return [None] * count
    pinned = count <= MAX_PINNED_PER_CORE * len(own)
    return [CpuPolicy(own[i * len(own) // count] if pinned else None) for i in range(count)]
