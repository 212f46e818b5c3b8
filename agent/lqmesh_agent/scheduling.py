"""Getting along with the operating system's scheduler on a crowded host."""

import os
from contextlib import suppress

TURN_S = 0.01
"""A generous guess at how long each runnable thread keeps a core from the others."""


def cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def queueing_delay_s() -> float:
    """Return how long a runnable process may have to wait for a core just now."""
    runnable = os.getloadavg()[0]
    with suppress(OSError), open("/proc/loadavg") as file:
        runnable = max(runnable, int(file.read().split()[3].split("/")[0]))
    return TURN_S * runnable / len(cores())


def settle(core: int) -> None:
    """Keep this process and the threads that it starts on one core, with no preemption on waking.

    Each sample passes through a ZeroMQ thread at both ends. Waking those on another core, or at
    once, costs more than the step itself. This trades latency for throughput, so it is only for
    lockstep on a host with more agents than cores.
    """
    with suppress(AttributeError, OSError):  # macOS has neither call
        os.sched_setaffinity(0, {core})
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
