"""The agent's process: one loop that feeds the protocol and carries out what it returns."""

import math
import os
import signal
import time
from contextlib import closing, suppress
from pathlib import Path
from time import monotonic
from typing import Any

import zmq

from lqmesh_agent.config import AgentConfig, ScriptedEvent
from lqmesh_agent.dynamics.factory import make_dynamics
from lqmesh_agent.dynamics.interface import Dynamics
from lqmesh_agent.errors import InputError
from lqmesh_agent.events import describe
from lqmesh_agent.journal.folder import JournalFolder
from lqmesh_agent.journal.format import path_of
from lqmesh_agent.journal.writer import JournalWriter
from lqmesh_agent.log import printable
from lqmesh_agent.messages import wire
from lqmesh_agent.messages.actions import Dial, Exit, HangUp, Notice
from lqmesh_agent.process.parent import ParentPipe
from lqmesh_agent.process.run_dir import RunDir
from lqmesh_agent.process.scheduling import queueing_delay_s
from lqmesh_agent.process.signals import StopSignals
from lqmesh_agent.protocol.node import Node
from lqmesh_agent.protocol.waiting import Wait
from lqmesh_agent.runtime.commands import Commands
from lqmesh_agent.transport.faults import FaultInjector
from lqmesh_agent.transport.sockets import Transport, drain

MAX_SERVING_S = 10.0
CHECK_S = 0.05
"""How often a wait for samples alone checks whether a command or a hello should end it."""


def _random_token() -> int:
    return int.from_bytes(os.urandom(8), "big") >> 11  # 53 bits survive JSON


class Runtime:
    def __init__(
        self,
        config: AgentConfig,
        dynamics: Dynamics,
        transport: Transport,
        parent: ParentPipe,
        stop: StopSignals,
        folder: JournalFolder,
    ) -> None:
        me = wire.Hello(
            *(config.run, config.id, _random_token(), config.address),
            *(
                config.timing.period,
                config.timing.speed,
                config.layout.sample_size,
                _random_token(),
            ),
            sends=dynamics.sends,
        )
        size, path = len(config.state), path_of(folder.path, me.incarnation)
        journal = JournalWriter(path, size, dynamics.extra_size, folder.capacity)
        self._journal, self._folder = journal, folder
        self._node = node = Node(
            config,
            dynamics,
            journal,
            me,
            monotonic(),
            gated=parent.attached,
            slack_s=queueing_delay_s,
        )
        self.commands = Commands(config, node, dynamics, folder)
        journal.begin(lambda: self.commands.introduction(journal.rows.tally))
        if journal.problem:
            parent.log(printable(f"warning: agent {me.id} cannot keep its rows: {journal.problem}"))
        parent.tell_once("journal", path=path)
        self.exit: Exit | None = None
        self._id = config.id
        self._parent = parent
        self._dynamics = dynamics
        self._faults = config.faults and FaultInjector(config.faults, config.id)
        self._receive = self._receive_with_faults if self._faults else node.receive
        self._signals = stop
        self._transport = transport
        transport.announce(me)
        node.neighborhood.links.known_as = transport.dialer.known_as
        self._paused_until_s = 0.0
        self._watched_s = monotonic()
        self._sockets = [(transport.subscriber, zmq.POLLIN), (transport.publisher, zmq.POLLIN)]
        self._carry_out()

    def run(self) -> dict[str, Any]:
        """Run to the agent's end, and return its last status with `ending` and `reason`."""
        node = self._node
        with closing(self):
            while self.exit is None:
                self.turn(node.next_wait(monotonic()))
            departed = node.changes.done
            if not departed:  # it was killed by a command, or its supervisor has gone
                ending, cause = self.exit
                node.reporter.end(node.clock.step, ending, quiet=True, cause=cause)
            self._dynamics.close()
            if departed or not self._folder.supervised:
                self._serve_observers()
        return self.commands.status() | self.exit._asdict()

    def _serve_observers(self) -> None:
        """Let the observers that ask this agent itself, and no supervisor, fetch its last rows."""
        publisher, limit_s = self._transport.publisher, monotonic() + MAX_SERVING_S
        for address in list(self._transport.dialer.endpoints):
            self._transport.dialer.hang_up(address)  # the neighbors must see this agent end now
        while monotonic() < min(limit_s, self.commands.observed_until_s):
            publisher.poll(50)
            for body in (body for kind, body in self._transport.upstream() if kind == "fetch"):
                with suppress(wire.BadMessage):
                    self.commands.serve_journal(body)
            self._carry_out()

    def close(self) -> None:
        try:
            if self.exit:
                self._parent.tell_once("result", **self.commands.status(), **self.exit._asdict())
        finally:
            self._dynamics.close()
            self._transport.close()
            self._journal.close()
            if not self._folder.supervised:
                Path(self._journal.path).unlink(missing_ok=True)

    def turn(self, wait: Wait) -> None:
        """Wait as the protocol says, and then handle all the input that there is."""
        node, transport, parent = self._node, self._transport, self._parent
        until_s = min(wait.until_s, self._watched_s + self._dynamics.watch_s, self._delayed_s)
        if wait.samples_only:
            self._receive_samples(wait)
            self._carry_out()
        ready = self._poll(self._sockets, 0.0 if wait.samples_only else until_s)
        for frame in drain(transport.subscriber) if transport.subscriber in ready else ():
            self._receive(frame, monotonic())
            self._carry_out()
        for frame in self._faults.take(monotonic()) if self._faults else ():
            node.receive(frame, monotonic())
            self._carry_out()
        if transport.publisher in ready:
            self._receive_upstream()  # after the frames, so that a closing peer's last ones count
        self._obey(ready)
        self._watch_plant(monotonic())
        node.tick(monotonic())
        self._carry_out()
        if node.departing:
            self._dynamics.close()  # a plant must not run on while its agent waits to exit
        if node.neighborhood.ready:
            parent.tell_once("ready")
        if node.changes.begun:
            parent.tell_once("begun", step=node.clock.step, joined=True)
        parent.share_counts(node.reporter.counts, monotonic())

    def _receive_samples(self, wait: Wait) -> None:
        """Block on the subscriber alone, which costs far less than a poll."""
        subscriber, output, until_s = self._transport.subscriber, self._node.output, wait.until_s
        recv, receive, send = subscriber.recv, self._receive, self._transport.send
        frames, actions, faults, now_s = output.frames, output.actions, self._faults, monotonic()
        subscriber.set(zmq.RCVTIMEO, math.ceil(1000 * wait.stall_s))
        check_s = min(until_s, now_s + CHECK_S)
        with suppress(zmq.Again):
            while not actions:
                if now_s > check_s:
                    if now_s > until_s or self._transport.has_upstream():
                        return
                    check_s = min(until_s, now_s + CHECK_S)
                if faults:  # a frame that is being delayed shortens the wait
                    stall_s = max(0.0, min(wait.stall_s, faults.deadline_s - now_s))
                    subscriber.set(zmq.RCVTIMEO, math.ceil(1000 * stall_s))
                frame = recv()
                now_s = monotonic()
                receive(frame, now_s)
                while frames:
                    send(frames.pop(0))

    @property
    def _delayed_s(self) -> float:
        return self._faults.deadline_s if self._faults else math.inf

    def _receive_with_faults(self, frame: bytes, now_s: float) -> None:
        assert self._faults
        self._faults.put(frame, now_s)
        for due in self._faults.take(now_s):
            self._node.receive(due, now_s)

    def _watch_plant(self, now_s: float) -> None:
        dynamics = self._dynamics
        if now_s > self._watched_s + 5 * dynamics.watch_s:
            dynamics.reset_watchdog(now_s)
        self._watched_s = now_s
        if not self._node.departing and (failure := dynamics.failure(now_s)):
            dynamics.close()
            self._node.leave(now_s, "failed", failure)

    def _poll(self, sockets: list[Any], deadline_s: float) -> dict[Any, int]:
        """Wait for some sockets, a signal or the supervisor."""
        sources = [*sockets, (self._signals.fileno(), zmq.POLLIN)]
        if pipe := self._parent.pipe:
            sources.append((pipe.fileno(), zmq.POLLIN))
        wait_s = min(deadline_s - monotonic(), 3600.0)
        if 0 < wait_s < 0.001:
            time.sleep(wait_s)  # a poll counts whole milliseconds, too coarse for a boundary
        return dict(zmq.zmq_poll(sources, int(max(0.0, wait_s) * 1000)))

    def _receive_upstream(self) -> None:
        node = self._node
        for kind, body in self._transport.upstream():
            try:
                if kind == "connected":
                    node.connected(body, monotonic())
                elif kind == "disconnected":
                    node.disconnected(body, monotonic())
                elif kind == "fetch":
                    self.commands.serve_journal(body)
                elif kind == "command":
                    self.commands.obey(body)
                else:
                    raise wire.BadMessage(kind)
            except wire.BadMessage as bad:
                node.reporter.count_drop(bad)

    def _obey(self, ready: dict[Any, int]) -> None:
        """Act on signals, and on the supervisor's orders."""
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
                self._parent.offer("progress", step=node.clock.step, joined=node.changes.begun)
            elif order["kind"] == "halt":
                self._paused_until_s = 0.0
                node.halt(monotonic())
            elif order["kind"] == "abandon":
                self._paused_until_s = 0.0
                self.exit = Exit("failed", "its supervisor or its launcher was lost")

    def _carry_out(self) -> None:
        output, transport = self._node.output, self._transport
        for frame in output.frames:
            transport.send(frame)
        output.frames.clear()
        while output.actions:
            match output.actions.pop(0):
                case Dial(address):
                    self._dial(address)
                case HangUp(address):
                    transport.dialer.hang_up(address)
                case Notice(step, kind, detail):
                    self._parent.log(f"period {step}: {describe(self._id, kind, detail)}")
                case ScriptedEvent(action="pause", duration_s=seconds):
                    self._pause(seconds)
                case ScriptedEvent(duration_s=seconds, cut_off=senders) if self._faults:
                    self._faults.cut(senders, monotonic() + seconds)
                case Exit() as ending:
                    self.exit = ending

    def _dial(self, address: str) -> None:
        if self._folder.supervised:
            RunDir(self._folder.path).note_link(address)
        try:
            self._transport.dialer.dial(address)
        except InputError as error:
            self._parent.log(printable(f"agent {self._id}: {error}"))

    def _pause(self, seconds: float) -> None:
        """Imitate a stopped process: no frame is read or sent, but the connections stay open."""
        self._paused_until_s = monotonic() + seconds
        while monotonic() < self._paused_until_s:
            self._obey(self._poll([], self._paused_until_s))


def run_agent(
    config: AgentConfig,
    transport: Transport,
    parent: ParentPipe,
    stop: StopSignals,
    folder: JournalFolder,
) -> dict[str, Any]:
    """Run an agent in this process, and return what `Runtime.run` does."""
    with closing(make_dynamics(config)) as dynamics:
        result = Runtime(config, dynamics, transport, parent, stop, folder).run()
    if result["ending"] == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    return result
