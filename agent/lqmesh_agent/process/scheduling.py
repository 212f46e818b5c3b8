"""Pinning, niceness and the run queue's delay, on a host with more agents than cores."""

import math
import mmap
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import sleep
from typing import NamedTuple

TURN_S = 0.01
"""A generous guess at how long each runnable thread keeps a core from the others."""
NICE_RATIO = 1.25
"""Each step of niceness divides a process's share of its core by this."""
SESSION_NICENESS = 5
"""A core's agents then get a quarter of it for as long as another program wants it all."""
FORK_POLL_S = 0.005
PR_SET_CHILD_SUBREAPER = 36


def cores() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def queueing_delay_s() -> float:
    """Return how long a runnable process may have to wait for a core just now."""
    runnable = os.getloadavg()[0]
    with suppress(OSError), open("/proc/loadavg", "rb", buffering=0) as file:
        runnable = max(runnable, int(file.read(64).split()[3].split(b"/")[0]))
    # Beside a busy program, the agents of a `CoreShare` have only their part of the core.
    shares = sys.platform == "linux" and os.sched_getscheduler(0) == os.SCHED_BATCH
    return TURN_S * runnable / len(cores()) * (1 + shares * NICE_RATIO**SESSION_NICENESS)


class CoreShare(NamedTuple):
    """The lockstep agents of one core, on a host with more agents than cores.

    Each sample passes through a ZeroMQ thread at both ends. Waking those at once, or on another
    core, costs more than the step itself. So the agents stay on their core, and do not preempt.

    Lockstep agents never rest, and must leave other programs their part of the core. Linux mostly
    shares a core out among sessions, and can starve others for a session whose load moves between
    cores. So each core's agents are one session, which `lower_session` makes nice. With autogroups
    off, Linux shares among processes instead, so each agent is nice too.
    """

    core: int
    agents: int

    def fork(self, children: Iterable[Callable[[], object]]) -> Iterator[int]:
        """Run each function, which must not return, in a process of its own in a new session.

        The forks go on in the background, so that all shares can fork at once. The result yields
        their ids as they come. Read it to its end within `adopting_orphans`, which makes them
        children of this process.
        """
        pids = memoryview(mmap.mmap(-1, 4 * self.agents)).cast("i")
        if (leader := os.fork()) == 0:
            try:
                os.setsid()
                self.give_way()
                for i, pid in enumerate(fork_each(children)):
                    pids[i] = pid
            finally:
                os._exit(0)

        def forked() -> Iterator[int]:
            count, ended = 0, False
            while not ended:
                sleep(FORK_POLL_S)
                ended = os.waitpid(leader, os.WNOHANG)[0] == leader
                while count < self.agents and pids[count]:
                    yield pids[count]
                    count += 1
            if count < self.agents:
                raise OSError("it cannot fork so many processes; raise `ulimit -u`, or add hosts")

        return forked()

    def give_way(self) -> None:
        """Apply to this process, and to the processes and threads that it starts later."""
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            os.nice(SESSION_NICENESS + round(math.log(self.agents, NICE_RATIO)))

    def pin(self, pid: int) -> None:
        """Keep an agent on this core once all are ready. Before that, it would leave cores idle."""
        with suppress(OSError):
            for thread in os.listdir(f"/proc/{pid}/task"):
                os.sched_setaffinity(int(thread), {self.core})


def fork_each(children: Iterable[Callable[[], object]]) -> Iterator[int]:
    """Read this in a tight loop: after each fork, every page that this process touches is copied."""
    for child in children:
        if (pid := os.fork()) == 0:
            child()
        yield pid


def lower_session(pid: int) -> bool:
    """Make a process's session nice, or return False if Linux asks to try again in 0.1 s."""
    try:
        Path(f"/proc/{pid}/autogroup").write_text(str(SESSION_NICENESS))
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True


@contextmanager
def adopting_orphans() -> Iterator[None]:
    import ctypes

    prctl = ctypes.CDLL(None).prctl
    prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    try:
        yield
    finally:
        prctl(PR_SET_CHILD_SUBREAPER, 0, 0, 0, 0)


def core_shares(count: int, lockstep: bool) -> list[CoreShare]:
    """Share some agents out among the cores, or return nothing if they need no such care."""
    own = cores()
    if not lockstep or count < 2 * len(own) or sys.platform != "linux":
        return []
    return [CoreShare(core, (count + i) // len(own)) for i, core in enumerate(own)]
