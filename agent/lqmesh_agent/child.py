"""The life of a forked agent, from the fork to its exit status."""

import os
import signal
import traceback
from contextlib import suppress
from typing import NoReturn

import msgpack

from lqmesh_agent import notices
from lqmesh_agent.berths import Berth
from lqmesh_agent.channel import Channel
from lqmesh_agent.config import AgentConfig
from lqmesh_agent.errors import InputError, LqmeshError
from lqmesh_agent.lifeline import Lifeline
from lqmesh_agent.runtime import run_agent
from lqmesh_agent.scheduling import Seat
from lqmesh_agent.signals import StopSignals
from lqmesh_agent.sites import Site
from lqmesh_agent.transport import Transport


def live(site: Site, berth: Berth, lifeline_fd: int, seat: Seat | None) -> NoReturn:
    lifeline = Lifeline(Channel(lifeline_fd, lifeline_fd))
    status = 1
    try:
        signal.set_wakeup_fd(-1)
        _close_all_but(lifeline_fd, *(listener.socket.fileno() for listener in berth.listeners))
        site.enlist()
        if seat is not None:
            seat.take()
        transport = Transport(berth)  # while the keeper is still forking the others
        while not (orders := lifeline.orders()):
            pass
        if orders[0]["kind"] == "configure" and len(orders) == 1:
            config = AgentConfig.from_plain(msgpack.unpackb(orders[0]["config"]))
            run_agent(config, transport, lifeline, StopSignals.of_fork())
        status = 0
    except BaseException as error:
        plain = isinstance(error, LqmeshError)
        reason = str(error) if plain else traceback.format_exception_only(error)[-1].strip()
        if lifeline.channel:
            lifeline.tell_once(
                "result",
                ending="crashed",
                reason=reason,
                bad_input=isinstance(error, InputError),
                trace=traceback.format_exc(),
            )
        else:
            notices.log(traceback.format_exc())
    finally:
        if lifeline.channel is None:
            # With the keeper gone, the last agent out removes the directory.
            with suppress(OSError):
                site.withdraw()
        os._exit(status)


def _close_all_but(*kept: int) -> None:
    """Close inherited descriptors, whose copies here would hide the end of their owners."""
    low = 3
    for descriptor in sorted(kept):
        os.closerange(low, descriptor)
        low = descriptor + 1
    os.closerange(low, os.sysconf("SC_OPEN_MAX"))
