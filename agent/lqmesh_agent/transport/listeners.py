"""Where a supervisor's agents listen."""

import errno
import os
import random
import socket
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from lqmesh_agent.errors import RunError
from lqmesh_agent.transport import addresses
from lqmesh_agent.transport.addresses import Listener
from lqmesh_agent.transport.keys import Key


@dataclass
class Listeners:
    """An agent's listening sockets, and how it reaches others."""

    address: str
    sockets: list[Listener]
    key: Key | None = None
    shortcuts: dict[str, Path] = field(default_factory=dict)
    """For a host, the directory in which each of its agents also listens over ipc, by port."""


def ipc_listeners(folder: Path) -> Iterator[Listeners]:
    while True:
        listener = addresses.listen(f"ipc://{folder}/{os.urandom(6).hex()}")
        yield Listeners(listener.endpoint, [listener])


def tcp_listeners(
    host: str, bind: str | None, ports: tuple[int, int], key: Key | None, folder: Path | None
) -> Iterator[Listeners]:
    """Yield free ports, with ipc shortcuts in `folder` if there is one."""
    low, high = ports
    bind = bind or _default_bind(host)
    # A random start keeps clusters, and the successive holders of one id, on different ports.
    start = random.SystemRandom().randint(low, high)
    for port in [*range(start, high + 1), *range(low, start)]:
        try:
            listeners = [addresses.listen(addresses.tcp_address(bind, port))]
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                continue
            cause = os.strerror(error.errno or 0)
            raise RunError(f"cannot listen on {bind}, port {port}: {cause}; check `bind`") from None
        if folder:
            listeners.insert(0, addresses.listen(f"ipc://{folder}/{port}"))
        yield Listeners(
            addresses.tcp_address(host, port), listeners, key, {host: folder} if folder else {}
        )
    raise RunError(f"too few ports from {low} to {high} are free, the rest are busy; widen `ports`")


def _default_bind(host: str) -> str:
    """A name may mean loopback on its own machine, so only a number is bound as it stands."""
    if addresses.is_numeric(host):
        return host
    return "::" if socket.has_dualstack_ipv6() else "0.0.0.0"
