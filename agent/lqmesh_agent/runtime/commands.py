"""An agent's answers to operators and observers."""

import os
import socket
from time import monotonic
from typing import Any

from lqmesh_agent import __version__
from lqmesh_agent.config import WATCHING, AgentConfig, network_detail
from lqmesh_agent.dynamics.interface import Dynamics
from lqmesh_agent.errors import InputError
from lqmesh_agent.journal.folder import JournalFolder
from lqmesh_agent.messages import wire
from lqmesh_agent.messages.actions import Exit
from lqmesh_agent.messages.rows import Tally
from lqmesh_agent.model import are_weights
from lqmesh_agent.process.run_dir import OBSERVER_S
from lqmesh_agent.protocol.node import Node


class Commands:
    def __init__(
        self, config: AgentConfig, node: Node, dynamics: Dynamics, folder: JournalFolder
    ) -> None:
        self._folder = folder
        self._observers: dict[bytes, float] = {}
        """When each observer last asked, of those that still lack some of the journal."""
        self._state_size = len(config.state)
        self._metropolis = config.layout.has_degree
        self._network = network_detail(config.channel, config.phases)
        self._node = node
        self._me = node.neighborhood.me
        self._dynamics = dynamics

    def status(self) -> dict[str, Any]:
        node, step = self._node, self._node.clock.step
        about = self._dynamics.describe()
        connected = [link for link in node.neighborhood.links.values() if link.peer.connected]
        return {
            "id": self._me.id,
            "address": self._me.address,
            "pid": os.getpid(),
            "host": socket.gethostname(),
            "joined": node.changes.begun,
            "period": step,
            "state": self._dynamics.state,
            "neighbors": [c.id for c in node.active.contacts if c.weights != WATCHING],
            "blocked": self._dynamics.blocked,
            "hears": {
                c.id: max(c.weights.hears) for c in node.active.contacts if any(c.weights.hears)
            },
            "addresses": [link.peer.address for link in connected],
            "pending": any(link.life.start > step for link in connected if link.life.wanted),
            "unmet": sorted(node.neighborhood.unmet),
            "messages": node.messages,
            "leader": "waypoints" in about["model"],
            "counts": dict(node.reporter.counts),
            "offset": about["model"].get("offset"),
            "gain": about.get("gain"),
        }

    def introduction(self, tally: Tally) -> wire.Introduction:
        me = self._me
        about = {"pid": os.getpid(), "host": socket.gethostname(), "version": __version__}
        about |= {"period": me.period, "speed": me.speed, "state_size": self._state_size}
        neighbors = list(self._node.neighborhood.links)
        about |= self._dynamics.describe() | self._network
        first_step = tally.first_step if tally.has_rows else None
        return wire.Introduction(
            *me[:4],
            neighbors,
            self._node.reporter.links,
            first_step,
            self._node.changes.tuned_step,
            about,
        )

    def serve_journal(self, body: bytes) -> None:
        """Queue the answer to an observer that asks the agent itself, or raise BadMessage."""
        fetch, own = wire.decode_as(wire.Fetch, body), self._me.incarnation
        self._observers = {t: s for t, s in self._observers.items() if s > monotonic() - OBSERVER_S}
        self._observers[fetch.token] = monotonic()
        if fetch.last or [own, None] in fetch.positions:
            del self._observers[fetch.token]
        shipment = self._folder.ship_named(fetch, own)
        self._node.output.frames.append(wire.encode(wire.REPLY_TOPIC + fetch.token, shipment))

    @property
    def observed_until_s(self) -> float:
        """Until when an observer that lacks some of the journal may be expected to ask again."""
        return max(self._observers.values(), default=-OBSERVER_S) + OBSERVER_S

    def obey(self, body: bytes) -> None:
        """Carry out a command and queue the reply, or raise BadMessage."""
        node, complaint = self._node, None
        token, verb, argument = wire.decode_as(wire.Command, body, wire.MAX_COMMAND_BYTES)
        if verb == "link" and wire.is_link(argument) and argument[0] != self._me.address:
            address, hears, heard = argument
            if self._metropolis and {hears, heard} not in ({0}, {1}):
                complaint = "Metropolis averaging takes two-way links of weight 1 only"
            else:
                node.link(address, hears, heard, monotonic())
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
        gains = self._dynamics.describe() if verb == "tune" else {}
        reply = wire.Reply(*self._me[:3], gains | self.status() | {"complaint": complaint})
        node.output.frames.append(wire.encode(wire.REPLY_TOPIC + token, reply))
