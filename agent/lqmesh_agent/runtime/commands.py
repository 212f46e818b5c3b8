"""An agent's answers to operators and observers."""

import os
import socket
from time import monotonic
from typing import Any

from lqmesh_agent import __version__
from lqmesh_agent.config import AgentConfig
from lqmesh_agent.dynamics.interface import Dynamics
from lqmesh_agent.errors import InputError
from lqmesh_agent.messages import wire
from lqmesh_agent.messages.actions import Exit
from lqmesh_agent.model import are_weights
from lqmesh_agent.protocol.node import Node


class Commands:
    def __init__(self, config: AgentConfig, node: Node, dynamics: Dynamics) -> None:
        self._state_size = len(config.state)
        self._node = node
        self._me = node.neighborhood.me
        self._dynamics = dynamics

    def status(self) -> dict[str, Any]:
        node, step = self._node, self._node.clock.step
        connected = [link for link in node.neighborhood.links.values() if link.peer.connected]
        return {
            "id": self._me.id,
            "address": self._me.address,
            "pid": os.getpid(),
            "host": socket.gethostname(),
            "joined": node.begun,
            "period": step,
            "state": self._dynamics.state,
            "neighbors": node.active.ids,
            "addresses": [link.peer.address for link in connected],
            "pending": any(link.life.start > step for link in connected if link.life.wanted),
            "counts": dict(node.reporter.counts),
        } | self._dynamics.describe()

    def introduction(self) -> wire.Introduction:
        me = self._me
        about = {"pid": os.getpid(), "host": socket.gethostname(), "version": __version__}
        about |= {"period": me.period, "speed": me.speed, "state_size": self._state_size}
        neighbors = list(self._node.neighborhood.links)
        return wire.Introduction(*me[:4], neighbors, about | self._dynamics.describe())

    def obey(self, body: bytes) -> None:
        """Carry out a command and queue the reply, or raise BadMessage."""
        node, complaint = self._node, None
        token, verb, argument = wire.decode_as(wire.Command, body)
        is_address = isinstance(argument, str) and argument != self._me.address
        if verb in ("link", "unlink") and is_address:
            getattr(node, verb)(argument, monotonic())
        elif verb in ("leave", "halt"):
            getattr(node, verb)(monotonic())
        elif verb == "tune" and are_weights(argument):
            try:
                node.tune(argument)
            except InputError as error:
                complaint = str(error)
        elif verb == "kill":
            node.output.actions.append(Exit("killed", "command"))
        elif verb != "status":
            raise wire.BadMessage("malformed")
        reply = wire.Reply(*self._me[:3], self.status() | {"complaint": complaint})
        node.output.frames.append(wire.encode(wire.REPLY_TOPIC + token, reply))
