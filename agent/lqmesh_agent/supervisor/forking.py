"""Fork a host's agents, each with its listening sockets and its pipe to the supervisor."""

import gc
import os
import socket
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import NamedTuple

from lqmesh_agent.journal.writer import capacity_for
from lqmesh_agent.process import scheduling
from lqmesh_agent.process.pipe import Message, Pipe
from lqmesh_agent.process.run_dir import RunDir
from lqmesh_agent.supervisor import child
from lqmesh_agent.transport.listeners import Listeners

FORKS_AT_ONCE = 100
"""Each fork inherits the descriptors of its whole batch, and must close them."""
_Run = Callable[[], object]


@dataclass
class Child:
    pid: int
    address: str
    files: list[str]
    """What to remove once it has ended."""
    end: socket.socket
    pipe: Pipe
    share: scheduling.CoreShare | None
    result: Message = field(default_factory=dict)
    journal: str = ""


class _Ends(NamedTuple):
    listeners: Listeners
    ours: socket.socket
    theirs: socket.socket

    @property
    def inherited(self) -> list[socket.socket]:
        return [self.theirs, *(own.socket for own in self.listeners.sockets)]


def fork_agents(
    run_dir: RunDir, free: Iterator[Listeners], count: int, lockstep: bool
) -> Iterator[Child]:
    run = partial(child.run, run_dir, journal_bytes=capacity_for(count))

    def fork_batch(size: int, share: scheduling.CoreShare | None = None) -> Iterator[Child]:
        batch = [_Ends(next(free), *socket.socketpair()) for _ in range(size)]
        runs = [partial(run, own.listeners, own.theirs.fileno()) for own in batch]
        gc.freeze()  # a collection in a child would write to every shared page
        pids = share.fork(_closing_each(runs, batch)) if share else [*scheduling.fork_each(runs)]
        for own in batch:
            for end in own.inherited:
                end.close()
        return (_adopt(run_dir, share, pid, own) for pid, own in zip(pids, batch, strict=True))

    if shares := scheduling.core_shares(count, lockstep):
        with scheduling.adopting_orphans():
            for children in [fork_batch(share.agents, share) for share in shares]:
                yield from children
    else:
        for first in range(0, count, FORKS_AT_ONCE):
            yield from fork_batch(min(FORKS_AT_ONCE, count - first))


def _closing_each(runs: Sequence[_Run], batch: list[_Ends]) -> Iterator[_Run]:
    """Yield the runs in a session's leader, which keeps only the descriptors of forks to come."""
    descriptors = [[end.fileno() for end in own.inherited] for own in batch]
    child.close_all_but(*chain.from_iterable(descriptors))
    for run, own in zip(runs, descriptors, strict=True):
        yield run
        for descriptor in own:
            os.close(descriptor)


def _adopt(run_dir: RunDir, share: scheduling.CoreShare | None, pid: int, ends: _Ends) -> Child:
    listeners, ours, _ = ends
    files = [run_dir.lock_file(pid), *(own.path for own in listeners.sockets if own.path)]
    return Child(pid, listeners.address, files, ours, Pipe(ours.fileno(), ours.fileno()), share)
