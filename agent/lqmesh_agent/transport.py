"""An agent's two ZeroMQ sockets: an XPUB that it binds, and a SUB that dials its neighbors."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, Literal

import zmq

from lqmesh_agent import addresses, wire
from lqmesh_agent.errors import InputError

LINGER_MS = 2000
MAX_DRAIN = 1000
"""Frames taken from one socket at a time, so that a flood cannot starve the timers."""

Socket = zmq.Socket[bytes]
Upstream = Literal["arrived", "departed", "observer", "command", "junk"]


def make_socket(context: zmq.Context[Any], kind: int) -> Socket:
    socket: Socket = context.socket(kind)
    socket.linger = 0
    # Above the protocol's limit, so that an oversized frame is counted, not a cut connection.
    socket.maxmsgsize = 16 * wire.MAX_FRAME_BYTES
    socket.reconnect_ivl, socket.reconnect_ivl_max = 10, 400
    socket.tcp_keepalive = 1
    return socket


def drain(socket: Socket) -> Iterator[bytes]:
    with suppress(zmq.Again):
        for _ in range(MAX_DRAIN):
            yield socket.recv(zmq.DONTWAIT)


class Dialer:
    """Connects one socket to agents by their addresses."""

    def __init__(self, socket: Socket) -> None:
        self.endpoints: dict[str, str] = {}
        self._socket = socket

    def dial(self, address: str) -> None:
        """Raise InputError if the address cannot be dialled."""
        if address in self.endpoints:
            return
        endpoint = address
        if not address.startswith("ipc://"):
            host, port = addresses.host_and_port(address)
            endpoint = addresses.tcp_address(addresses.resolve(host), port)
        self._socket.ipv6 = endpoint.startswith("tcp://[")
        try:
            self._socket.connect(endpoint)
        except zmq.ZMQError as error:
            raise InputError(f"cannot dial {address}: {error.strerror}") from None
        self.endpoints[address] = endpoint

    def hang_up(self, address: str) -> None:
        if endpoint := self.endpoints.pop(address, None):
            # Hanging up inside a stranger's multipart message would abort the process.
            while self._socket.rcvmore:
                self._socket.recv()
            with suppress(zmq.ZMQError):
                self._socket.disconnect(endpoint)


class Transport:
    def __init__(self, me: wire.Hello, listeners: list[addresses.Listener]) -> None:
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.max_sockets = 8
        self._paths = [e[6:] for e, _ in listeners if e.startswith("ipc://")]
        self._hellos: Counter[bytes] = Counter()
        self.publisher = make_socket(self._context, zmq.XPUB)
        self.publisher.xpub_verboser = 1
        for endpoint, server in listeners:
            server.setblocking(False)
            self.publisher.use_fd = server.detach()
            self.publisher.bind(endpoint)
        self.subscriber = make_socket(self._context, zmq.SUB)
        self.subscriber.subscribe(wire.SAMPLE_TOPIC)
        self.subscriber.subscribe(wire.link_topic(me.incarnation))
        self.subscriber.subscribe(wire.encode(wire.HELLO_TOPIC, me))
        self.dialer = Dialer(self.subscriber)

    def upstream(self) -> Iterator[tuple[Upstream, bytes]]:
        """Yield what subscribers have said: hellos, their ends, and commands."""
        for frame in drain(self.publisher):
            flag, topic, body = frame[:1], frame[1:2], frame[2:]
            if flag == wire.COMMAND_TOPIC:
                yield "command", frame[1:]
            elif flag not in (b"\x00", b"\x01"):
                yield "junk", frame
            elif frame == b"\x01" + wire.OBSERVER_TOPIC:
                yield "observer", b""
            elif topic == wire.HELLO_TOPIC and flag == b"\x01":
                self._hellos[body] += 1
                yield "arrived", body
            elif topic == wire.HELLO_TOPIC and body in self._hellos:
                # A new connection may come before the end of the one that it replaces.
                self._hellos[body] -= 1
                if not self._hellos[body]:
                    del self._hellos[body]
                    yield "departed", body

    def close(self) -> None:
        """Close, after the last reports have had a bounded time to leave."""
        for path in self._paths:
            with suppress(OSError):
                os.unlink(path)
        self.subscriber.close()
        self.publisher.close(linger=LINGER_MS)
        self._context.term()
