"""The agent's process: one loop that feeds the protocol and carries out what it returns."""

import os
import signal
import socket
import time
from contextlib import closing
from time import monotonic
from typing import Any

import zmq

from lqmesh_agent import __version__, events
from lqmesh_agent.config import AgentConfig, ScriptedEvent
from lqmesh_agent.dynamics.factory import make_dynamics
from lqmesh_agent.dynamics.interface import Dynamics
from lqmesh_agent.errors import InputError
from lqmesh_agent.log import printable
from lqmesh_agent.messages import wire
from lqmesh_agent.messages.actions import Dial, Exit, HangUp, Notice
from lqmesh_agent.model import are_weights
from lqmesh_agent.process.parent import ParentPipe
from lqmesh_agent.process.scheduling import queueing_delay_s
from lqmesh_agent.process.signals import StopSignals
from lqmesh_agent.protocol.node import Node
from lqmesh_agent.runtime.sprint import Sprinter
from lqmesh_agent.transport.faults import FaultInjector
from lqmesh_agent.transport.sockets import Transport, drain


def _random_token() -> int:
    return int.from_bytes(os.urandom(8), "big") >> 11  # 53 bits survive JSON


class Runtime:
    def __init__(
        self,
        config: AgentConfig,
        body: Dynamics,
        transport: Transport,
        parent: ParentPipe,
        stop: StopSignals,
    ) -> None:
        timing = config.timing
        self._config = config
        self._parent = parent
        self._me = me = wire.Hello(
            *(config.run, config.id, _random_token(), config.address),
            *(timing.period, timing.speed, config.sample_size, _random_token()),
        )
        self._body = body
        self._node = Node(
            config, body, me, monotonic(), gated=parent.attached, slack_s=queueing_delay_s
        )
        self._faults = config.faults and FaultInjector(config.faults, config.id)
        self._signals = stop
        self._transport = transport
        transport.announce(me)
        self._node.neighborhood.links.known_as = transport.dialer.known_as
        self.exit: Exit | None = None
        self._paused_until_s = 0.0
        self._watched_s = monotonic()
        self._sprinter = Sprinter(self._node, transport, timing)
        self._sockets = [(transport.subscriber, zmq.POLLIN), (transport.publisher, zmq.POLLIN)]
        self._carry_out()

    def run(self) -> Exit:
        with closing(self):
            while self.exit is None:
                self.turn()
                self._sprint()
        return self.exit

    def close(self) -> None:
        try:
            if self.exit:
                self._parent.tell_once("result", **self.status(), **self.exit._asdict())
        finally:
            self._body.close()
            self._transport.close()

    @property
    def neighbors(self) -> list[str]:
        return [link.name for link in self._node.roster.in_use]

    def status(self) -> dict[str, Any]:
        node = self._node
        connected = [link for link in node.neighborhood.links.values() if link.connected]
        return {
            "id": self._config.id,
            "address": self._config.address,
            "pid": os.getpid(),
            "host": socket.gethostname(),
            "joined": node.begun,
            "period": node.position.period,
            "state": self._body.state,
            "neighbors": self.neighbors,
            "addresses": [link.address for link in connected],
            "pending": any(link.start > node.position.period for link in connected if link.wanted),
            "counts": dict(node.journal.counts),
        } | self._body.describe()

    def _sprint(self) -> None:
        """Skip the turns for as long as nothing but samples needs attention."""
        node, sprinter = self._node, self._sprinter
        while not (self._faults or self.exit) and sprinter.may_run and sprinter.run():
            if (now_s := monotonic()) >= node.deadline_s or self._poll(self._sockets[1:], 0.0):
                break
            self._parent.share_counts(node.journal.counts, now_s)
        self._carry_out()

    def turn(self, wait: bool = True) -> None:
        """Wait for any input or the next deadline, and handle all that there is."""
        node, transport, parent = self._node, self._transport, self._parent
        deadline_s = min(node.deadline_s, self._watched_s + self._body.watch_s)
        if self._faults:
            deadline_s = min(deadline_s, self._faults.deadline_s)
        ready = self._poll(self._sockets, deadline_s if wait else 0.0)
        if transport.subscriber in ready:
            self._receive_frames()
        if self._faults:
            for frame in self._faults.take(monotonic()):
                node.receive(frame, monotonic())
                self._carry_out()
        if transport.publisher in ready:
            self._receive_upstream()  # after the frames: a closed connection's last ones count
        self._obey(ready)
        self._watch_plant(monotonic())
        node.tick(monotonic())
        self._carry_out()
        if node.departing:
            self._body.close()  # a plant must not run on while its agent says farewell
        if node.ready:
            parent.tell_once("ready")
        if node.begun:
            parent.tell_once("begun", period=node.position.period, joined=True)
        parent.share_counts(node.journal.counts, monotonic())

    def _watch_plant(self, now_s: float) -> None:
        body = self._body
        if now_s > self._watched_s + 5 * body.watch_s:
            body.forgive(now_s)
        self._watched_s = now_s
        if not self._node.departing and (failure := body.failure(now_s)):
            body.close()
            self._node.leave(now_s, "failed", failure)

    def _poll(self, sockets: list[Any], deadline_s: float) -> dict[Any, int]:
        """Wait for some sockets, a signal or the keeper."""
        sources = [*sockets, (self._signals.fileno(), zmq.POLLIN)]
        if pipe := self._parent.pipe:
            sources.append((pipe.fileno(), zmq.POLLIN))
        wait_s = min(deadline_s - monotonic(), 3600.0)
        if 0 < wait_s < 0.001:
            time.sleep(wait_s)  # a poll counts whole milliseconds, too coarse for a boundary
        return dict(zmq.zmq_poll(sources, int(max(0.0, wait_s) * 1000)))

    def _receive_frames(self) -> None:
        for frame in drain(self._transport.subscriber):
            if self._faults:
                self._faults.put(frame, monotonic())
            else:
                self._node.receive(frame, monotonic())
                self._carry_out()

    def _receive_upstream(self) -> None:
        node = self._node
        for kind, body in self._transport.upstream():
            if kind == "arrived":
                node.arrived(body, monotonic())
            elif kind == "departed":
                node.departed(body, monotonic())
            elif kind == "observer":
                node.journal.replay(self._introduction())
            elif kind != "command":
                node.count_drop(wire.BadMessage("malformed" if kind == "junk" else kind))
            else:
                try:
                    self._command(wire.decode_as(wire.Command, body))
                except wire.BadMessage as bad:
                    node.count_drop(bad)

    def _introduction(self) -> wire.Introduction:
        me = self._me
        about = {"pid": os.getpid(), "host": socket.gethostname(), "version": __version__}
        about |= {"period": me.period, "speed": me.speed, "state_size": len(self._config.state)}
        neighbors = list(self._node.neighborhood.links)
        return wire.Introduction(*me[:4], neighbors, about | self._body.describe())

    def _command(self, command: wire.Command) -> None:
        node, (token, verb, argument), complaint = self._node, command, None
        if (
            verb in ("link", "unlink")
            and isinstance(argument, str)
            and argument != self._me.address
        ):
            getattr(node, verb)(argument, monotonic())
        elif verb in ("leave", "halt"):
            getattr(node, verb)(monotonic())
        elif verb == "tune":
            complaint = self._tune(argument)
        elif verb == "kill":
            self.exit = Exit("killed", "command")  # after the reply has left
        elif verb != "status":
            raise wire.BadMessage("malformed")
        reply = wire.Reply(*self._me[:3], self.status() | {"complaint": complaint})
        node.output.frames.append(wire.encode(wire.REPLY_TOPIC + token, reply))

    def _tune(self, weights: Any) -> str | None:
        if not are_weights(weights):
            raise wire.BadMessage("malformed")
        try:
            self._node.tune(weights, monotonic())
        except InputError as error:
            return str(error)
        return None

    def _obey(self, ready: dict[Any, int]) -> None:
        """Act on signals, and on the keeper's orders."""
        node, pipe = self._node, self._parent.pipe
        if self._signals.fileno() in ready and self._signals.received():
            self._paused_until_s = 0.0
            node.leave(monotonic())
        if pipe is None or pipe.fileno() not in ready:
            return
        for order in self._parent.orders():
            if order["kind"] == "go":
                node.start(order["origin_s"], monotonic())
            elif order["kind"] == "poll":
                self._parent.offer("progress", period=node.position.period, joined=node.begun)
            elif order["kind"] == "halt":
                self._paused_until_s = 0.0
                node.halt(monotonic())
            elif order["kind"] == "abandon":
                self._paused_until_s = 0.0
                node.journal.flush()
                self.exit = Exit("halted")

    def _carry_out(self) -> None:
        output, transport = self._node.output, self._transport
        for frame in output.frames:
            transport.send(frame)
        output.frames.clear()
        while output.actions:
            match output.actions.pop(0):
                case Dial(address):
                    try:
                        transport.dialer.dial(address)
                    except InputError as error:
                        self._parent.log(printable(f"agent {self._me.id}: {error}"))
                case HangUp(address):
                    transport.dialer.hang_up(address)
                case Notice(period, kind, detail):
                    line = events.describe(self._me.id, kind, detail)
                    self._parent.log(f"period {period}: {line}")
                case ScriptedEvent(action="pause", duration_s=seconds):
                    self._pause(seconds)
                case ScriptedEvent(duration_s=seconds, cut_off=senders) if self._faults:
                    self._faults.cut(senders, monotonic() + seconds)
                case Exit() as ending:
                    self.exit = ending

    def _pause(self, seconds: float) -> None:
        """Play a stopped process: no frame is read or sent, while the connections stay open."""
        self._paused_until_s = monotonic() + seconds
        while monotonic() < self._paused_until_s:
            self._obey(self._poll([], self._paused_until_s))


def run_agent(
    config: AgentConfig, transport: Transport, parent: ParentPipe, stop: StopSignals
) -> tuple[Exit, Runtime]:
    """Be an agent until its end or a stop signal, and return how it ended."""
    with closing(make_dynamics(config)) as body:
        runtime = Runtime(config, body, transport, parent, stop)
        ending = runtime.run()
    if ending.ending == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    return ending, runtime
