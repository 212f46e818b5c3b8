"""Where an observer gets journals from. No source ever makes it wait."""

import queue
from contextlib import suppress
from time import monotonic

import zmq

from lqmesh.hosts.connection import Connection, Inbox
from lqmesh.hosts.host import LOGIN_S, Host
from lqmesh.hosts.session import start_supervisor
from lqmesh_agent.errors import InputError, LqmeshError
from lqmesh_agent.journal.folder import JournalFolder
from lqmesh_agent.messages import wire
from lqmesh_agent.process.run_dir import RunDir
from lqmesh_agent.transport.keys import Key
from lqmesh_agent.transport.sockets import Dialer, Socket, drain, make_socket

ANSWER_S = 4.0
"""The silence after which a connection is made anew. A half-open one would never say so."""


class Source:
    """Takes one request at a time. `take` gives its answer, or sets `problem` and drops it."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.present: list[int] | None = None
        """The journals that it had at its last answer."""
        self.pending = False
        self.asked_s = self.answered_s = self.current_s = 0.0
        """`current_s` is the time of the last request that left nothing more to fetch."""
        self.problem: str | None = None
        self.gone = False
        """Whether its directory has been removed."""

    def ask(self, fetch: wire.Fetch) -> None:
        self.pending, self.asked_s, self._fetch = True, monotonic(), fetch
        self._send()

    def take(self) -> wire.Shipment | None:
        if not self.pending or (shipment := self._answer()) is None:
            return None
        self.pending, self.problem, self.answered_s = False, None, monotonic()
        self.present = shipment.present
        self.current_s = self.current_s if shipment.more else self.asked_s
        return shipment

    def _send(self) -> None:
        pass

    def _answer(self) -> wire.Shipment | None:
        raise NotImplementedError

    def _fail(self, problem: str) -> None:
        self.pending, self.problem = False, problem
        self.close()

    def _or_gone(self, shipment: wire.Shipment | None) -> wire.Shipment:
        self.gone = shipment is None
        if self.gone:
            self.close()
        return shipment or wire.Shipment([], [], False)

    def close(self) -> None:
        pass


class LocalHost(Source):
    """A cluster's directory on this machine, which needs no connection."""

    def __init__(self, host: Host) -> None:
        super().__init__(str(host))
        self._run_dir = RunDir(str(host.run_dir))

    def _answer(self) -> wire.Shipment:
        return self._or_gone(self._run_dir.ship(self._fetch))


class UserFolder(Source):
    """The journals of agents that were started by hand on this machine, killed ones included."""

    def __init__(self) -> None:
        super().__init__("this machine")
        self._folder: JournalFolder | None = None

    def _answer(self) -> wire.Shipment:
        if not self._fetch.positions:
            return wire.Shipment([], [], False)
        self._folder = self._folder or JournalFolder.of_user()
        return self._folder.ship_named(self._fetch)


class RemoteHost(Source):
    """A cluster's directory on another machine, through a supervisor of the observer's own."""

    def __init__(self, host: Host) -> None:
        super().__init__(str(host))
        self._host = host
        self._connection: Connection | None = None

    def _send(self) -> None:
        if self._connection is None:
            self._inbox: Inbox = queue.SimpleQueue()
            self._patience_s = 3.0 * LOGIN_S
            try:
                self._connection = start_supervisor(self._host, self._inbox)
            except LqmeshError as error:
                self._fail(str(error))
                return
        fetch = wire.encode(b"", self._fetch)
        self._connection.send("fetch", run_dir=self._host.run_dir, fetch=fetch)

    def _answer(self) -> wire.Shipment | None:
        assert self._connection
        while not self._inbox.empty():
            message = self._inbox.get()[1]
            if message["kind"] == "fetch":
                self._patience_s, body = ANSWER_S, message["shipment"]
                return self._or_gone(
                    body and wire.decode_as(wire.Shipment, body, wire.MAX_REPLY_BYTES)
                )
            if message["kind"] in ("gone", "error"):
                self._fail(message.get("reason") or self._connection.exit_reason())
                return None
        if monotonic() > max(self.asked_s, self._connection.heard_s) + self._patience_s:
            self._fail("it does not answer")
        return None

    def close(self) -> None:
        if self._connection:
            self._connection.close(grace_s=0)
        self._connection = None


class LoneAgent(Source):
    """An agent that no command of this cluster started, and that ships its journal itself."""

    def __init__(self, address: str, context: zmq.Context[Socket], key: Key | None) -> None:
        super().__init__(address)
        self._context, self._key = context, key
        self._socket: Socket | None = None

    def _send(self) -> None:
        if self._socket is None:
            self._socket = make_socket(self._context, zmq.XSUB, wire.MAX_REPLY_BYTES)
            try:
                Dialer(self._socket, self._key).dial(self.name)
            except InputError as error:
                self._fail(str(error))
                return
            self._socket.send(b"\x01" + wire.REPLY_TOPIC + self._fetch.token)
        self._socket.send(wire.encode(wire.JOURNAL_TOPIC, self._fetch))

    def _answer(self) -> wire.Shipment | None:
        assert self._socket
        topic_bytes = len(wire.REPLY_TOPIC + self._fetch.token)
        for frame in drain(self._socket):
            with suppress(wire.BadMessage):
                return wire.decode_as(wire.Shipment, frame[topic_bytes:], wire.MAX_REPLY_BYTES)
        if monotonic() > self.asked_s + ANSWER_S:
            self._fail("nobody answers there")
        return None

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None
