"""Commands to running agents, over the one socket that each of them binds."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from time import monotonic
from typing import Any

import zmq

from lqmesh_agent.errors import InputError
from lqmesh_agent.messages import wire
from lqmesh_agent.transport import probes
from lqmesh_agent.transport.keys import Key
from lqmesh_agent.transport.sockets import Dialer, drain, make_socket

Status = dict[str, Any]


def ask(
    addresses: Iterable[str],
    verb: str,
    argument: Any = None,
    *,
    key: Key | None = None,
    patience_s: float = 2.0,
    expected: Callable[[set[str]], set[str]] = set,
) -> dict[str, Status]:
    """Send one command to several agents, and return the status of each that answers.

    The wait ends when all that are `expected` have answered, or after `patience_s` of silence.
    """
    token, replies = os.urandom(8), {}
    topic = wire.REPLY_TOPIC + token
    with zmq.Context() as context, make_socket(context, zmq.XSUB, wire.MAX_REPLY_BYTES) as socket:
        dialer = Dialer(socket, key)
        for address in addresses:
            with suppress(InputError):
                dialer.dial(address)
        socket.send(b"\x01" + topic)
        socket.send(wire.encode(wire.COMMAND_TOPIC, wire.Command(token, verb, argument)))
        waiting, deadline_s = set(dialer.endpoints), monotonic() + patience_s
        while waiting and monotonic() < deadline_s:
            if not socket.poll(20 + len(waiting)):  # `expected` takes time for each
                waiting = expected(waiting)
            for frame in drain(socket):
                with suppress(wire.BadMessage, KeyError, TypeError):
                    reply = wire.decode_as(wire.Reply, frame[len(topic) :], wire.MAX_REPLY_BYTES)
                    replies[reply.result["address"]] = reply.result | {"run": reply.run}
                    waiting.discard(dialer.known_as(reply.result["address"]))
                    deadline_s = monotonic() + patience_s
    return replies


def require_answer(address: str, key: Key | None) -> None:
    if not ask([address], "status", key=key):
        raise InputError(probes.rejection(address, key) or f"no agent answers at {address}")
