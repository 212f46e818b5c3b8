"""Addresses as users write them, and the listening sockets behind them."""

import errno
import ipaddress
import os
import socket
import stat
import threading
from contextlib import suppress
from typing import NamedTuple

import zmq

from lqmesh_agent.errors import InputError

BACKLOG = 4096
_resolved: dict[str, str] = {}
_renewing: set[str] = set()


class Listener(NamedTuple):
    endpoint: str
    socket: socket.socket
    path: str | None = None
    """The file of an ipc socket."""


def normalize(text: str) -> str:
    """Return `tcp://HOST:PORT` or `ipc://PATH` for either, or for a bare `HOST:PORT`."""
    if text.startswith("ipc://") and text != "ipc://":
        return "ipc://" + os.path.abspath(text.removeprefix("ipc://"))
    host, port = host_and_port(text)
    return tcp_address("127.0.0.1" if host == "localhost" else host, port)


def host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.removeprefix("tcp://").rpartition(":")
    if not host or "/" in host or not (port.isascii() and port.isdigit() and 0 < int(port) < 65536):
        raise InputError(f"{address!r} is not an address: write HOST:PORT or ipc://PATH")
    return host.strip("[]").lower(), int(port)


def tcp_address(host: str, port: int) -> str:
    return f"tcp://[{host}]:{port}" if ":" in host else f"tcp://{host}:{port}"


def is_numeric(host: str) -> bool:
    with suppress(ValueError):
        return bool(ipaddress.ip_address(host).version)
    return False


def is_local(address: str) -> bool:
    """Say whether only this machine can reach the address."""
    if address.startswith("ipc://"):
        return True
    return ipaddress.ip_address(resolve(host_and_port(address)[0])).is_loopback


def resolve(host: str) -> str:
    """Return a numeric address. ZeroMQ's own lookup would stall every link, and fail silently."""
    with suppress(ValueError):
        return str(ipaddress.ip_address(host))
    if host not in _resolved:
        _resolved[host] = _look_up(host)
    return _resolved[host]


def resolve_again(host: str) -> None:
    """Renew a name's address on a thread, since a redial must not wait for the name server."""

    def renew() -> None:
        with suppress(InputError):
            _resolved[host] = _look_up(host)
        _renewing.discard(host)

    if host in _resolved and host not in _renewing:
        _renewing.add(host)
        threading.Thread(target=renew, daemon=True).start()


def _look_up(host: str) -> str:
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot resolve the host name {host!r}: {error}") from None
    # Both ends of a link must pick the same address, so the choice does not follow the resolver's order.
    return str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0])


def listen(address: str) -> Listener:
    """Listen at once, so that callers queue up even before the agent has made its sockets."""
    if address.startswith("ipc://"):
        return _listen_ipc(address)
    host, port = host_and_port(address)
    numeric = resolve(host)
    family = socket.AF_INET6 if ":" in numeric else socket.AF_INET
    server = socket.create_server(
        (numeric, port), family=family, backlog=BACKLOG, dualstack_ipv6=numeric == "::"
    )
    return Listener(tcp_address(numeric, port), server)


def _listen_ipc(address: str) -> Listener:
    path = address.removeprefix("ipc://")
    if len(os.fsencode(path)) > zmq.IPC_PATH_MAX_LEN:
        raise OSError(errno.ENAMETOOLONG, f"a socket's path holds {zmq.IPC_PATH_MAX_LEN} bytes")
    with suppress(FileNotFoundError), socket.socket(socket.AF_UNIX) as probe:
        if stat.S_ISSOCK(os.stat(path).st_mode) and probe.connect_ex(path) == errno.ECONNREFUSED:
            os.unlink(path)  # left by a killed process
    server = socket.socket(socket.AF_UNIX)
    try:
        server.bind(path)
        server.listen(BACKLOG)
    except OSError:
        server.close()
        raise
    return Listener(address, server, path)
