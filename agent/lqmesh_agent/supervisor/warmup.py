"""Run dummy agents before forking, so that all children share warm bytecode and caches.

Python specializes code as it runs, and fills many caches on first use. Otherwise each child
would do that work, and copy the pages that it alters.
"""

import gc
import socket
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic

from msgpack import unpackb

from lqmesh_agent.config import AgentConfig, Neighbor, Timing
from lqmesh_agent.dynamics.factory import make_dynamics
from lqmesh_agent.journal.folder import JournalFolder
from lqmesh_agent.messages import wire
from lqmesh_agent.model import Model
from lqmesh_agent.process.parent import ParentPipe
from lqmesh_agent.process.pipe import Pipe
from lqmesh_agent.process.signals import StopSignals
from lqmesh_agent.protocol.waiting import Wait
from lqmesh_agent.runtime.loop import Runtime
from lqmesh_agent.transport.listeners import Listeners
from lqmesh_agent.transport.sockets import Transport

WORTHWHILE_FORKS = 24
ROUNDS = 5
"""Code is specialized after eight calls, and an agent runs much of it only once."""
STEPS = 4
LIMIT_S = 1.0
FREE_BLOCKS = 20_000
"""A little more than the heap has free after the warm-up, in blocks of the smallest size."""


def warm_up(free: Iterator[Listeners]) -> None:
    """Leave no socket, thread or ZeroMQ context behind."""
    deadline_s = monotonic() + LIMIT_S
    for _ in range(ROUNDS):
        one, other = islice(free, 2)
        with ExitStack() as stack:
            pair = _dummy(one, other, stack), _dummy(other, one, stack)
            while (living := [r for r in pair if not r.exit]) and monotonic() < deadline_s:
                for runtime in living:
                    runtime.turn(Wait(0.0))
    gc.collect()
    _use_up_free_blocks()


def _use_up_free_blocks() -> None:
    """A child would reuse the heap's scattered free blocks, and copy a whole page for each."""
    import ctypes

    malloc = ctypes.CDLL(None).malloc
    for _ in range(FREE_BLOCKS):
        malloc(1)


def _dummy(listeners: Listeners, neighbor: Listeners, stack: ExitStack) -> Runtime:
    config = AgentConfig(
        *(listeners.address, listeners.address, (0.0,), Model(), Timing(1.0, None, STEPS)),
        neighbors=(Neighbor(neighbor.address),),
    )
    config = AgentConfig.from_plain(unpackb(wire.pack(config.to_plain())))
    ours, theirs = (stack.enter_context(end).fileno() for end in socket.socketpair())
    Pipe(ours, ours).send("go", origin_s=0.0)
    stop = stack.enter_context(closing(StopSignals()))
    parent = ParentPipe(Pipe(theirs, theirs))
    folder = JournalFolder(Path(stack.enter_context(TemporaryDirectory())))
    runtime = Runtime(config, make_dynamics(config), Transport(listeners), parent, stop, folder)
    return stack.enter_context(closing(runtime))
