"""Find out why an address does not answer, which ZeroMQ by itself never says."""

import errno
import os
import selectors
import socket
from collections.abc import Iterable
from time import monotonic

import zmq

from lqmesh_agent.errors import InputError
from lqmesh_agent.transport import addresses
from lqmesh_agent.transport.keys import Key
from lqmesh_agent.transport.sockets import Dialer, make_socket, monitor_event

REFUSED = os.strerror(errno.ECONNREFUSED)
SILENT = "no answer"


def reach(targets: Iterable[str], seconds: float) -> dict[str, float | str]:
    """Connect to TCP addresses all at once; return each one's round trip, or why there is none."""
    results: dict[str, float | str] = {}
    with selectors.DefaultSelector() as selector:
        for address in targets:
            try:
                host, port = addresses.host_and_port(address)
                numeric = addresses.resolve(host)
                client = socket.socket(socket.AF_INET6 if ":" in numeric else socket.AF_INET)
            except (InputError, OSError) as error:
                results[address] = str(error)
                continue
            client.setblocking(False)
            began_s, code = monotonic(), client.connect_ex((numeric, port))
            results[address] = SILENT if code in (0, errno.EINPROGRESS) else os.strerror(code)
            if results[address] == SILENT:
                selector.register(client, selectors.EVENT_WRITE, (client, address, began_s))
            else:
                client.close()
            _collect(selector, results, 0)
        deadline_s = monotonic() + seconds
        while selector.get_map() and monotonic() < deadline_s:
            _collect(selector, results, deadline_s - monotonic())
        for key in selector.get_map().values():
            key.data[0].close()
    return results


def _collect(
    selector: selectors.BaseSelector, results: dict[str, float | str], wait_s: float
) -> None:
    for key, _ in selector.select(wait_s):
        client, address, began_s = key.data
        code = client.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        results[address] = os.strerror(code) if code else monotonic() - began_s
        selector.unregister(client)
        client.close()


def rejection(address: str, key: Key | None, seconds: float = 2.0) -> str | None:
    """Say so if something listens at the address, but its handshake fails with this key."""
    if address.startswith("ipc://") or isinstance(reach([address], seconds)[address], str):
        return None
    failures = zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    events = failures | zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_SUCCEEDED
    with (
        zmq.Context() as context,
        make_socket(context, zmq.SUB) as client,
        client.get_monitor_socket(events) as monitor,
    ):
        Dialer(client, key).dial(address)
        event = monitor_event(monitor)[0] if monitor.poll(int(seconds * 1000)) else None
        client.disable_monitor()
    if event in (None, zmq.EVENT_HANDSHAKE_SUCCEEDED):
        return None
    if key is None:
        return f"{address} demands a key; give the cluster's with --key"
    return f"{address} rejects this key; use a key from the same `lqmesh keygen` as that agent's"
