"""An agent's two ZeroMQ sockets: an XPUB that it binds, and a SUB that dials its neighbors."""

from __future__ import annotations

import os
import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import zmq

from lqmesh_agent.errors import InputError
from lqmesh_agent.messages import wire
from lqmesh_agent.transport import addresses, keys
from lqmesh_agent.transport.listeners import Listeners

if TYPE_CHECKING:
    from lqmesh_agent.transport.auth import Authenticator

LINGER_MS = 2000
MAX_DRAIN = 1000
"""Frames taken from one socket at a time, so that a flood cannot starve the timers."""

Socket = zmq.Socket[bytes]
Upstream = Literal["connected", "disconnected", "fetch", "command", "malformed", "forbidden"]


def make_socket(
    context: zmq.Context[Any], kind: int, limit: int = 2 * wire.MAX_COMMAND_BYTES
) -> Socket:
    socket: Socket = context.socket(kind)
    socket.set(zmq.LINGER, 0)
    # Above the protocol's limit, so that an oversized frame is counted, not a cut connection.
    socket.set(zmq.MAXMSGSIZE, limit)
    socket.set(zmq.RECONNECT_IVL, 10)
    socket.set(zmq.RECONNECT_IVL_MAX, 400)
    socket.set(zmq.TCP_KEEPALIVE, 1)
    return socket


def drain(socket: Socket) -> Iterator[bytes]:
    with suppress(zmq.Again):
        for _ in range(MAX_DRAIN):
            yield socket.recv(zmq.DONTWAIT)


def monitor_event(monitor: Socket) -> tuple[int, str]:
    """Return an event and its endpoint. pyzmq's own reader would load all of asyncio."""
    numbers, endpoint = monitor.recv_multipart()
    return int.from_bytes(numbers[:2], sys.byteorder), endpoint.decode()


class Dialer:
    """Connects one socket to agents by their addresses."""

    def __init__(
        self,
        socket: Socket,
        key: keys.Key | None = None,
        shortcuts: Mapping[str, Path] | None = None,
    ) -> None:
        self.endpoints: dict[str, str] = {}
        self._socket = socket
        self._key = key
        self._shortcuts = shortcuts or {}
        self._addresses: dict[str, str] = {}

    def known_as(self, address: str) -> str:
        """Return the spelling under which the same endpoint has been dialled, if it has."""
        with suppress(InputError):
            return self._addresses.get(self._endpoint(address), address)
        return address

    def dial(self, address: str) -> None:
        """Raise InputError if the address cannot be dialled."""
        if address in self.endpoints or (endpoint := self._endpoint(address)) in self._addresses:
            return
        # Options hold for the connections made after them. A private directory needs no key.
        self._socket.set(zmq.IPV6, endpoint.startswith("tcp://["))
        if self._key and endpoint.startswith("tcp://"):
            self._key.apply_as_client(self._socket)
        elif self._key:
            self._socket.curve_server = 0
        try:
            self._socket.connect(endpoint)
        except zmq.ZMQError as error:
            raise InputError(f"cannot dial {address}: {error.strerror}") from None
        self.endpoints[address], self._addresses[endpoint] = endpoint, address

    def _endpoint(self, address: str) -> str:
        if address.startswith("ipc://"):
            return address
        host, port = addresses.host_and_port(address)
        if host in self._shortcuts and (path := self._shortcuts[host] / str(port)).exists():
            return f"ipc://{path}"
        return addresses.tcp_address(addresses.resolve(host), port)

    def hang_up(self, address: str) -> None:
        if endpoint := self.endpoints.pop(address, None):
            del self._addresses[endpoint]
            if address.startswith("tcp://"):
                addresses.resolve_again(addresses.host_and_port(address)[0])
            # Hanging up inside a stranger's multipart message would abort the process.
            while self._socket.rcvmore:
                self._socket.recv()
            with suppress(zmq.ZMQError):
                self._socket.disconnect(endpoint)


class Transport:
    def __init__(self, listeners: Listeners) -> None:
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 16)
        self._paths = [listener.path for listener in listeners.sockets if listener.path]
        self._hellos: Counter[bytes] = Counter()
        self._authenticator: Authenticator | None = None
        self.publisher = make_socket(self._context, zmq.XPUB)
        self.publisher.set(zmq.XPUB_VERBOSER, 1)
        for listener in listeners.sockets:
            if listeners.key and not listener.path:
                self._guard(listeners.key)
            listener.socket.setblocking(False)
            self.publisher.set(zmq.USE_FD, listener.socket.detach())
            self.publisher.bind(listener.endpoint)
        self.subscriber = make_socket(self._context, zmq.SUB)
        self.dialer = Dialer(self.subscriber, listeners.key, listeners.shortcuts)
        # pyzmq's `send` adds a Python wrapper for features that are not used here.
        self.send = partial(zmq.backend.Socket.send, self.publisher)

    def announce(self, me: wire.Hello) -> None:
        for topic in (
            wire.SAMPLE_TOPIC,
            wire.link_topic(me.incarnation),
            wire.encode(wire.HELLO_TOPIC, me),
        ):
            self.subscriber.set(zmq.SUBSCRIBE, topic)

    def _guard(self, key: keys.Key) -> None:
        from lqmesh_agent.transport.auth import Authenticator

        self._authenticator = Authenticator(self._context, key)
        self._authenticator.start()
        self._authenticator.guard(self.publisher)

    def _stamped_frames(self) -> Iterator[tuple[bytes, object]]:
        """Yield each frame from a subscriber with its role, which is None where no key is asked."""
        if self._authenticator is None:
            yield from zip(drain(self.publisher), repeat(None))
            return
        with suppress(zmq.Again):
            for _ in range(MAX_DRAIN):
                frame, role = self.publisher.recv(zmq.DONTWAIT, copy=False), None
                with suppress(zmq.ZMQError):
                    role = frame.get("User-Id")
                yield frame.bytes, role

    def has_upstream(self) -> bool:
        return bool(zmq.zmq_poll([(self.publisher, zmq.POLLIN)], 0))

    def upstream(self) -> Iterator[tuple[Upstream, bytes]]:
        """Yield what subscribers have said: hellos, their ends, commands and requests for rows."""
        for frame, role in self._stamped_frames():
            flag, topic, body = frame[:1], frame[1:2], frame[2:]
            if flag == wire.COMMAND_TOPIC:
                yield "command" if role in (None, keys.OPERATOR) else "forbidden", frame[1:]
            elif flag == wire.JOURNAL_TOPIC:
                yield "fetch", frame[1:]
            elif flag not in (b"\x00", b"\x01"):
                yield "malformed", frame
            elif topic == wire.HELLO_TOPIC and role not in (None, keys.AGENT):
                yield "forbidden", body
            elif topic == wire.HELLO_TOPIC and flag == b"\x01":
                self._hellos[body] += 1
                yield "connected", body
            elif topic == wire.HELLO_TOPIC and body in self._hellos:
                # A new connection may come before the end of the one that it replaces.
                self._hellos[body] -= 1
                if not self._hellos[body]:
                    del self._hellos[body]
                    yield "disconnected", body

    def close(self) -> None:
        """Close, after the last frames have had a bounded time to leave."""
        for path in self._paths:
            with suppress(OSError):
                os.unlink(path)
        # If the publisher closes with a frame queued for a peer that has just hung up, libzmq may
        # wait out the whole linger. The subscriber's end proves that its thread has caught up.
        with self.subscriber.get_monitor_socket(zmq.EVENT_MONITOR_STOPPED) as monitor:
            self.subscriber.close()
            monitor.poll(LINGER_MS)
        self.publisher.close(linger=LINGER_MS)
        if self._authenticator:
            self._authenticator.stop()
        self._context.term()
