"""What an agent with no supervisor must find for itself: its socket, and a folder of journals."""

import os
from concurrent.futures import ThreadPoolExecutor

from lqmesh_agent.config import AgentConfig
from lqmesh_agent.errors import InputError
from lqmesh_agent.journal.folder import JournalFolder
from lqmesh_agent.log import log
from lqmesh_agent.transport import addresses, probes
from lqmesh_agent.transport.keys import Key
from lqmesh_agent.transport.listeners import Listeners


def open_listeners(config: AgentConfig, bind: str, key: Key | None, insecure: bool) -> Listeners:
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
