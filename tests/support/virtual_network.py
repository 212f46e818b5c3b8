"""A deterministic stand-in for processes, sockets and clocks, around the real protocol core."""

import heapq
import itertools
import math
import random
import struct
from collections import deque

import msgpack
import numpy as np

import oracle
from lqmesh_agent.config import AgentConfig, Faults, LinkFaults, Neighbor, ScriptedEvent, Timing
from lqmesh_agent.dynamics.factory import make_dynamics
from lqmesh_agent.messages import wire
from lqmesh_agent.messages.actions import Dial, Exit, HangUp
from lqmesh_agent.messages.rows import OpenRows
from lqmesh_agent.model import Model
from lqmesh_agent.protocol.node import Node
from lqmesh_agent.protocol.waiting import Wait
from lqmesh_agent.transport.faults import FaultInjector

LATENCY_S = 0.015
REDIAL_S = 0.05
MAX_BURST = 1000


class MemoryJournal:
    def __init__(self, process):
        size = len(process.config.state)
        self.rows = OpenRows(size, process.dynamics.extra_size, bytearray)
        self.append = process.record
        process.open_rows = self.rows


class Process:
    def __init__(self, network, config, gated):
        rng, timing = network.rng, config.timing
        self.config = config
        self.offset_s = rng.uniform(-3600, 3600)
        self.rate = 1 + rng.uniform(-network.drift, network.drift)
        self.network = network
        self.dynamics = make_dynamics(config)
        self.hello = wire.Hello(
            *(config.run, config.id, rng.getrandbits(53), config.address),
            *(timing.period, timing.speed, config.layout.sample_size, rng.getrandbits(53)),
            sends=self.dynamics.sends,
        )
        self.hello_body = wire.encode(b"", self.hello)
        self.topic = wire.link_topic(self.hello.incarnation)
        self.node = Node(
            config,
            self.dynamics,
            MemoryJournal(self),
            self.hello,
            self.now_s,
            gated=gated,
            slack_s=lambda: network.slack_s,
        )
        self.alive = True
        self.exit = None
        self.paused_until_s = 0.0
        self.backlog = []
        self.dialled = set()
        self.subscribers = []
        self.wait = Wait(-math.inf)
        self.deferred = []
        """The calls that wait for the end of a wait for samples alone."""
        self.tick_s = math.inf
        self.sent_s = deque(maxlen=MAX_BURST)
        self.rows = {}
        self.used = {}
        """For each step, the weight of each neighbor in the first phase."""
        self.links = []
        self.events = []

    @property
    def now_s(self):
        return self.offset_s + self.rate * self.network.now_s

    @property
    def neighbors(self):
        return sorted(link.peer.name for link in self.node.active.in_use)

    def record(self, record):
        if isinstance(record, wire.Notes):
            self.events += msgpack.unpackb(wire.pack(record.events))
        elif isinstance(record, wire.Links):
            self.links = record.links
        elif isinstance(record, wire.RowBatch):
            size, width = len(self.config.state), self.open_rows.row_bytes // 8
            for step, row in enumerate(
                struct.iter_unpack(f"<{width}d", record.rows), record.first_step
            ):
                assert step not in self.rows, "a step was taken twice"
                self.rows[step], self.used[step] = (
                    row[0] if size == 1 else row[:size],
                    {j: hears[0] for j, hears, _ in self.links},
                )


class Network:
    def __init__(self, seed=0, scheme="ipc", drift=0.0):
        self.rng = random.Random(seed)
        self.scheme = scheme
        self.drift = drift
        self.slack_s = 0.0
        self.now_s = 0.0
        self.set_faults(LinkFaults())
        self.blocked = set()
        """(sender's id, receiver's id) pairs between which nothing passes."""
        self.half_open = set()
        """(subscriber, address) pairs whose connection has died with no sign to either end."""
        self.processes = []
        self.listening = {}
        self.after_each_call = lambda process: None
        self._queue = []
        self._order = itertools.count()

    def set_faults(self, faults):
        self._faults = FaultInjector(Faults(self.rng.getrandbits(32), faults), "network")

    def address(self, name):
        return f"{self.scheme}://{name}"

    def spawn(self, agent_id, state, neighbors, timing, *, name=None, gated=False, **more):
        neighbors = [n if isinstance(n, Neighbor) else Neighbor(self.address(n)) for n in neighbors]
        address = self.address(name or agent_id)
        config = AgentConfig(
            agent_id,
            address,
            (state,),
            Model(2.0, 1.0, 0.01),
            timing,
            neighbors=tuple(neighbors),
            **more,
        )
        return self.start(config, gated)

    def start(self, config, gated=False):
        process = Process(self, config, gated)
        self.processes.append(process)
        self.listening[config.address] = process
        self._drain(process)
        self._wait(process)
        return process

    def at(self, time_s, action, *arguments):
        assert time_s >= self.now_s, "time would run backwards"
        heapq.heappush(self._queue, (time_s, next(self._order), action, arguments))

    def run(self, seconds, until=lambda: False):
        end_s = self.now_s + seconds
        while self._queue and self._queue[0][0] <= end_s and not until():
            self.now_s, _, action, arguments = heapq.heappop(self._queue)
            action(*arguments)
        if not until():
            self.now_s = end_s

    @property
    def alive(self):
        return [process for process in self.processes if process.alive]

    def call(self, process, method, *arguments):
        """Hand a node its input as the runtime does, by the rule of `Wait`."""
        if not process.alive:
            return
        if self.now_s < process.paused_until_s:
            process.backlog.append((method, arguments))
            return
        wait = process.wait
        if wait.samples_only and method not in ("receive", "tick"):
            process.deferred.append((method, arguments))
            return
        acted = method != "tick" and self._invoke(process, method, *arguments)
        if (
            wait.samples_only
            and method == "receive"
            and not acted
            and process.now_s <= wait.until_s
        ):
            self._set_tick(process, wait.stall_s)
            return
        while process.deferred:
            method, arguments = process.deferred.pop(0)
            self._invoke(process, method, *arguments)
        self._invoke(process, "tick")
        self._wait(process)

    def _invoke(self, process, method, *arguments):
        """Call the node, and say whether it returned any action."""
        if not process.alive or self.now_s < process.paused_until_s:
            process.backlog.append((method, arguments))
            return False
        getattr(process.node, method)(*arguments, process.now_s)
        return self._drain(process)

    def _wait(self, process):
        process.wait = wait = process.node.next_wait(process.now_s)
        self._set_tick(process, wait.stall_s if wait.samples_only else wait.until_s - process.now_s)

    def _set_tick(self, process, seconds):
        tick_s = self.now_s + max(seconds / process.rate, 0.0) + 1e-4
        if tick_s != process.tick_s and process.alive:
            process.tick_s = tick_s
            self.at(tick_s, self._tick, process, tick_s)

    def crash(self, process):
        if process.alive:
            process.alive = False
            if not process.node.changes.done:
                for batch in process.open_rows.remainder()[0]:
                    process.record(batch)
            del self.listening[process.config.address]
            for address in sorted(process.dialled):
                self._hang_up(process, address)
            for subscriber in process.subscribers:
                self.at(self.now_s + REDIAL_S, self._connect, subscriber, process.config.address)

    def pause(self, process, seconds):
        process.paused_until_s = max(process.paused_until_s, self.now_s + seconds)
        self.at(process.paused_until_s, self._resume, process)

    def reset(self, subscriber, address):
        """Break one connection, which the subscriber then makes again."""
        if address in subscriber.dialled and subscriber.alive:
            self._hang_up(subscriber, address)
            subscriber.dialled.add(address)
            self.at(self.now_s + 3 * LATENCY_S, self._connect, subscriber, address)

    def change_address(self, process):
        """Silence each connection to and from a process, until its subscriber dials anew."""
        self.half_open |= {(process, address) for address in process.dialled}
        self.half_open |= {(other, process.config.address) for other in process.subscribers}

    def _resume(self, process):
        if self.now_s >= process.paused_until_s:
            backlog, process.backlog = [call for call in process.backlog if call[0] != "tick"], []
            # ZeroMQ's threads were stopped too, so the timers may run before, amid or after input.
            backlog.insert(int(self.rng.expovariate(1 / 3)), ("tick", ()))
            for method, arguments in backlog:
                self.call(process, method, *arguments)

    def _tick(self, process, time_s):
        if time_s == process.tick_s:
            process.tick_s = math.inf
            self.call(process, "tick")

    def _drain(self, process):
        output = process.node.output
        for frame in output.frames:
            self._publish(process, frame)
        output.frames.clear()
        actions, output.actions[:] = output.actions[:], []
        for action in actions:
            if isinstance(action, Dial):
                process.dialled.add(action.address)
                self.at(self.now_s + 2 * LATENCY_S, self._connect, process, action.address)
            elif isinstance(action, HangUp):
                self._hang_up(process, action.address)
            elif isinstance(action, ScriptedEvent) and action.action == "pause":
                self.pause(process, action.duration_s)
            elif isinstance(action, Exit):
                process.exit = action
                self.crash(process)
        self.after_each_call(process)
        return bool(actions)

    def _publish(self, sender, frame):
        sender.sent_s.append(self.now_s)
        for receiver in sender.subscribers:
            subscribed = frame.startswith((wire.SAMPLE_TOPIC, receiver.topic))
            dead = (receiver, sender.config.address) in self.half_open
            if (
                subscribed
                and not dead
                and (sender.config.id, receiver.config.id) not in self.blocked
            ):
                self._faults.put(frame, self.now_s + LATENCY_S)
                while (due_s := self._faults.deadline_s) < math.inf:
                    for copy in self._faults.take(due_s):
                        self.at(due_s, self.call, receiver, "receive", copy)

    def _severed(self, one, other):
        # Over ipc only injected faults exist, and those leave connections alone.
        pair = (one.config.id, other.config.id)
        return self.scheme == "tcp" and (pair in self.blocked or pair[::-1] in self.blocked)

    def _connect(self, subscriber, address):
        if not subscriber.alive or address not in subscriber.dialled:
            return
        publisher = self.listening.get(address)
        if publisher is None or self._severed(subscriber, publisher):
            self.at(self.now_s + REDIAL_S, self._connect, subscriber, address)
        elif subscriber not in publisher.subscribers:
            publisher.subscribers.append(subscriber)
            self.half_open.discard((subscriber, address))
            self.call(publisher, "connected", subscriber.hello_body)

    def _hang_up(self, subscriber, address):
        subscriber.dialled.discard(address)
        self.half_open.discard((subscriber, address))
        publisher = self.listening.get(address)
        if publisher is not None and subscriber in publisher.subscribers:
            publisher.subscribers.remove(subscriber)
            self.at(self.now_s + 1.5 * LATENCY_S, self._notice_closure, subscriber, publisher)

    def _notice_closure(self, subscriber, publisher):
        if subscriber in publisher.subscribers:
            return
        if self._severed(subscriber, publisher):
            self.at(self.now_s + REDIAL_S, self._notice_closure, subscriber, publisher)
        else:
            self.call(publisher, "disconnected", subscriber.hello_body)


LOCKSTEP = Timing(0.1, None)


PACED = Timing(0.1, 0.5)


def ring(network, timing, events=None):
    return [
        network.spawn(
            *(str(i), float(x), [str((i + 1) % 6), str((i - 1) % 6)], timing),
            events=(events or {}).get(i, ()),
        )
        for i, x in enumerate(oracle.X0)
    ]


def rows(agents):
    return np.array([[agent.rows[k] for k in sorted(agent.rows)] for agent in agents]).T


def events(agents, kind):
    return [(a.config.id, e[2]["peer"]) for a in agents for e in a.events if e[1] == kind]
