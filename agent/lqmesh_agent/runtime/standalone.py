"""What an agent with no supervisor must find for itself: its socket, and a folder of journals."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from lqmesh_agent.config import NEVER, AgentConfig
from lqmesh_agent.errors import InputError, RunError
from lqmesh_agent.events import ENDINGS
from lqmesh_agent.journal.folder import JournalFolder
from lqmesh_agent.log import log
from lqmesh_agent.process.parent import ParentPipe
from lqmesh_agent.process.signals import StopSignals
from lqmesh_agent.runtime.loop import run_agent
from lqmesh_agent.transport import addresses, probes
from lqmesh_agent.transport.keys import Key
from lqmesh_agent.transport.listeners import Listeners
from lqmesh_agent.transport.sockets import Transport


def open_listeners(config: AgentConfig, bind: str, key: Key | None, insecure: bool) -> Listeners:
    address = config.address
    if address.startswith("tcp://") and addresses.host_and_port(address)[0] in ("0.0.0.0", "::"):
        raise InputError(f"neighbors cannot dial {address}; add --advertise HOST:PORT")
    if any(neighbor.address == address for neighbor in config.neighbors):
        raise InputError(f"neighbors holds the agent's own address, {address}; remove it")
    if key is None and not insecure and not addresses.is_local(bind):
        raise InputError(
            f"{bind} can be reached from other machines, so it needs a key: make one with "
            "`lqmesh keygen` and give it with --key, or go without by --insecure"
        )
    neighbors = [neighbor.address for neighbor in config.neighbors]
    with ThreadPoolExecutor(16) as pool:
        rejections = [r for r in pool.map(lambda n: probes.rejection(n, key), neighbors) if r]
    if rejections and len(rejections) == len(neighbors):
        raise InputError(rejections[0])
    for rejection in rejections:
        log(f"warning: {rejection}")
    try:
        return Listeners(config.address, [addresses.listen(bind)], key)
    except OSError as error:
        cause = os.strerror(error.errno or 0)
        raise InputError(f"cannot listen on {bind}: {cause}; choose another address") from None


def open_journals() -> JournalFolder:
    folder = JournalFolder.of_user()
    folder.remove_old()
    return folder


def run_alone(config: AgentConfig, bind: str, key: Key | None, insecure: bool) -> dict[str, Any]:
    """Run an agent in this process, and return its last status. Raise if it did not end well."""
    transport = Transport(open_listeners(config, bind, key, insecure))
    timing = config.timing
    if not config.neighbors and timing.speed is None and timing.last_step < NEVER:
        log(
            "warning: in lockstep, an agent that lists no neighbor ends at once; list each link at both ends"
        )
    status = run_agent(config, transport, ParentPipe(), StopSignals.of_process(), open_journals())
    if ENDINGS[status["ending"]].fails:
        kind = InputError if status["ending"] == "refused" else RunError
        raise kind(f"agent {config.id}: {status['reason']}")
    if status["unmet"]:
        raise RunError(
            f"agent {config.id} never met its neighbor at {', '.join(status['unmet'])}; start that "
            "one within `patience`, and have it list this agent too"
        )
    return status
