"""A forked agent, from the fork to its exit status."""

import os
import signal
import traceback
from contextlib import suppress
from typing import NoReturn

import msgpack

from lqmesh_agent.config import AgentConfig
from lqmesh_agent.errors import InputError, LqmeshError
from lqmesh_agent.journal.folder import JournalFolder
from lqmesh_agent.log import log
from lqmesh_agent.process.parent import ParentPipe
from lqmesh_agent.process.pipe import Pipe
from lqmesh_agent.process.run_dir import RunDir
from lqmesh_agent.process.signals import StopSignals
from lqmesh_agent.runtime.loop import run_agent
from lqmesh_agent.transport.listeners import Listeners
from lqmesh_agent.transport.sockets import Transport


def run(run_dir: RunDir, listeners: Listeners, parent_fd: int, journal_bytes: int) -> NoReturn:
    parent = ParentPipe(Pipe(parent_fd, parent_fd))
    status = 1
    try:
        signal.set_wakeup_fd(-1)
        close_all_but(parent_fd, *(listener.socket.fileno() for listener in listeners.sockets))
        run_dir.register()
        transport = Transport(listeners)  # while the supervisor is still forking the others
        while not (orders := parent.orders()):
            pass
        if orders[0]["kind"] == "configure" and len(orders) == 1:
            config = AgentConfig.from_plain(msgpack.unpackb(orders[0]["config"]))
            run_agent(
                config,
                transport,
                parent,
                StopSignals.of_fork(),
                JournalFolder(run_dir.path, journal_bytes),
            )
        status = 0
    except BaseException as error:
        plain = isinstance(error, LqmeshError)
        reason = str(error) if plain else traceback.format_exception_only(error)[-1].strip()
        if parent.pipe:
            parent.tell_once(
                "result",
                ending="crashed",
                reason=reason,
                bad_input=isinstance(error, InputError),
                trace=traceback.format_exc(),
            )
        else:
            log(traceback.format_exc())
    finally:
        if parent.pipe is None:
            # With the supervisor gone, the last agent out removes the directory.
            with suppress(OSError):
                run_dir.unregister()
        os._exit(status)


def close_all_but(*kept: int) -> None:
    """Close inherited descriptors, or the other end of a pipe would not notice its owner's exit."""
    low = 3
    for descriptor in sorted(kept):
        os.closerange(low, descriptor)
        low = descriptor + 1
    os.closerange(low, os.sysconf("SC_OPEN_MAX"))
