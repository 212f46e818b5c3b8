"""The supervisors and the observer of one launch, and the messages that they send."""

import queue
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict
from time import monotonic
from typing import IO, Any

from lqmesh.hosts.connection import Connection, Inbox, LocalConnection, SshConnection
from lqmesh.hosts.host import LOGIN_S, Host
from lqmesh.hosts.lease import Lease, allowed_silence_s
from lqmesh.hosts.prestart import OBSERVER, Prestarted
from lqmesh.hosts.processes import ObserverProcess, Process
from lqmesh.hosts.registry import Member
from lqmesh.util.wording import some
from lqmesh_agent import __version__
from lqmesh_agent.build import fingerprint
from lqmesh_agent.config import AgentConfig
from lqmesh_agent.dynamics.factory import modules_for
from lqmesh_agent.errors import InputError, LqmeshError, RunError
from lqmesh_agent.log import printable
from lqmesh_agent.messages import wire
from lqmesh_agent.process.pipe import Message
from lqmesh_agent.process.run_dir import HALT_GRACE_S, RunDir
from lqmesh_agent.process.spawn import SUPERVISOR
from lqmesh_agent.transport.keys import Key

START_S = 3.0 * LOGIN_S
"""The longest silence that a start-up may fall into."""


class Interrupted(Exception):
    """The user stopped a launch before it ran."""


def start_supervisor(host: Host, inbox: Inbox) -> Connection:
    """Start a supervisor on another machine."""
    if host.worker:
        from lqmesh.hosts.on_dask import DaskConnection

        return DaskConnection(host, inbox)
    try:
        return SshConnection(host.ssh, inbox)
    except FileNotFoundError:
        raise RunError(f"{host} needs the `ssh` command; install OpenSSH's client") from None


def _require_same_code(host: Host, hello: Message) -> None:
    if (version := hello["version"]) != __version__:
        raise RunError(f"{host} has lqmesh {version}, not {__version__}; install the same")
    if host.remote and (build := hello.get("build")) != fingerprint():
        raise RunError(
            f"{host} has another build of lqmesh {version} ({build}, not {fingerprint()}); install the same"
        )


class Session:
    def __init__(
        self,
        say: Callable[[str], None] = lambda line: None,
        log: IO[bytes] | None = None,
        interrupted: Callable[[], bool] = lambda: False,
        lease_s: float = 60.0,
        prestarted: Prestarted | None = None,
    ) -> None:
        self.processes: dict[tuple[str, int], Process] = {}
        self.hosts: dict[str, Host] = {}
        self.observer: ObserverProcess | None = None
        self.heard_s = self.ended_s = monotonic()
        self._leases: dict[str, Lease] = {}
        self._supervisors: dict[str, Connection] = {}
        self._say = say
        self._log = log
        self._prestarted = prestarted or Prestarted()
        self._interrupted = interrupted
        self._lease_s = lease_s
        self._inbox: Inbox = queue.SimpleQueue()
        self._replies: dict[tuple[Connection, str], Message] = {}
        self._starting = True

    # Starting

    def open(self, hosts: list[Host], key: Key | None = None, **settings: Any) -> None:
        """Start a supervisor on each host, and note the directory that it uses."""
        for host in hosts:
            self.hosts[host.name], self._supervisors[host.name] = host, self._start_supervisor(host)
        self._prestarted.close()
        for host in hosts:
            _require_same_code(host, self._reply(host.name, "hello"))
            self._supervisors[host.name].send(
                "open",
                **{
                    name: getattr(host, name)
                    for name in ("run_dir", "address", "bind", "ports", "shortcuts")
                },
                key=key and asdict(key),
                lease_s=allowed_silence_s(self._lease_s) if host.remote else None,
                bound=host.worker is not None,
                **settings,
            )
        for host in hosts:
            host.run_dir = self._reply(host.name, "open")["run_dir"]
            if host.remote:
                supervisor = self._supervisors[host.name]
                self._leases[host.name] = Lease(host, supervisor, self._lease_s, start_supervisor)

    def _start_supervisor(self, host: Host) -> Connection:
        if host.remote:
            return start_supervisor(host, self._inbox)
        return LocalConnection(self._prestarted.take(SUPERVISOR, self._log), self._inbox)

    def add_observer(self) -> None:
        self.observer = ObserverProcess(
            lambda: LocalConnection(self._prestarted.take(OBSERVER, self._log), self._inbox)
        )

    def observe(self, cluster: str) -> None:
        """Have the observer begin, and wait until it has opened the recording."""
        assert self.observer
        self.heard_s = monotonic()
        self.observer.configure(cluster)
        while "ready" not in self.observer.said:
            if not self._pump_start(START_S):
                raise RunError(f"the observer did not start within {START_S:g} s")

    def request(self, kind: str, fields: dict[str, Message]) -> dict[str, Message]:
        """Ask several hosts at once, each with its own fields, and return their replies."""
        for host, own in fields.items():
            self._supervisors[host].send(kind, **own)
        return {host: self._reply(host, kind) for host in fields}

    def fork(
        self,
        placement: list[tuple[str, str]],
        kinds: Iterable[AgentConfig] = (),
        lockstep: bool = False,
    ) -> list[Member]:
        """Fork a process for each (id, host). Each listens, and waits to be told who it is."""
        preload = sorted({module for config in kinds for module in modules_for(config)})
        counts = {
            host: {
                "count": sum(place == host for _, place in placement),
                "preload": preload,
                "lockstep": lockstep,
            }
            for host in self.hosts
        }
        forked = {
            host: iter(reply["agents"]) for host, reply in self.request("fork", counts).items()
        }
        members = []
        for agent_id, host in placement:
            pid, address = next(forked[host])
            members.append(Member(agent_id, address, pid, host))
            self.processes[host, pid] = Process(members[-1])
        return members

    def configure(self, member: Member, config: AgentConfig) -> None:
        packed = wire.pack(config.to_plain())
        self._supervisors[member.host].send("configure", pid=member.pid, config=packed)

    def await_ready(self, patience_s: float = START_S) -> None:
        """Wait for as long as one agent after another gets ready."""
        waiting, deadline_s = list(self.processes.values()), monotonic() + patience_s
        while still := [process for process in waiting if not process.ready]:
            if len(still) < len(waiting):
                waiting, deadline_s = still, monotonic() + patience_s
            self._pump_start(patience_s)
            if monotonic() > deadline_s:
                names = some(process.member.id for process in waiting)
                raise RunError(f"agent {names} did not reach all neighbors within {patience_s:g} s")

    def go(self, lead_s: float) -> None:
        self._starting = False
        self._tell_supervisors("go", lead_s=lead_s)

    def detach(self) -> None:
        """Let all run on without this process."""
        observers = [self.observer.connection] if self.observer else []
        for observer in observers:
            observer.send("detach")
        self.request("detach", {host: {} for host in self.hosts})
        self._end_leases()
        for connection in *observers, *self._supervisors.values():
            connection.disconnect()

    def _reply(self, host: str, kind: str) -> Message:
        supervisor, self.heard_s = self._supervisors[host], monotonic()
        patience_s = START_S - LOGIN_S + self.hosts[host].login_s
        while (supervisor, kind) not in self._replies:
            if not self._pump_start(patience_s):
                raise RunError(f"{self.hosts[host]} did not answer within {patience_s:g} s")
        return self._replies.pop((supervisor, kind))

    def _pump_start(self, patience_s: float) -> bool:
        self.pump(0.05)
        if self._interrupted():
            raise Interrupted
        return monotonic() < self.heard_s + patience_s

    # Running

    @property
    def running(self) -> list[Process]:
        return [process for process in self.processes.values() if process.result is None]

    def poll(self, processes: list[Process]) -> None:
        for host in {process.member.host for process in processes}:
            pids = [p.member.pid for p in processes if p.member.host == host]
            self._supervisors[host].send("poll", pids=pids)

    def pump(self, wait_s: float) -> None:
        """Take in all messages, waiting a while for the first."""
        for name, lease in list(self._leases.items()):
            if not lease.keep():
                self._lose(
                    self.hosts[name], f"it was out of reach for its lease of {self._lease_s:g} s"
                )
                self._supervisors[name].close(grace_s=0)
        with suppress(queue.Empty):
            while True:
                connection, message = self._inbox.get(timeout=wait_s)
                wait_s = 0
                if self.observer and connection is self.observer.connection:
                    if self._starting and message["kind"] == "gone":
                        self.observer.said.add("gone")
                        raise RunError("the observer ended before the run began")
                    self.observer.take(message, self._say)
                elif connection in self._supervisors.values():
                    self.heard_s = self.heard_s if message["kind"] == "ping" else monotonic()
                    self._on_supervisor_message(connection, message)

    def _tell_supervisors(self, kind: str, **fields: Any) -> None:
        for supervisor in self._supervisors.values():
            supervisor.send(kind, **fields)

    def _on_supervisor_message(self, supervisor: Connection, message: Message) -> None:
        host = next(
            self.hosts[name]
            for name, connection in self._supervisors.items()
            if connection is supervisor
        )
        process = self.processes.get((host.name, message.get("pid", 0)))
        match message["kind"]:
            case "log":
                self._say(printable(message["line"]))
            case "error":
                raise RunError(printable(f"{host}: {message['reason']}"))
            case "gone":
                self._lose(host, supervisor.exit_reason() or "its supervisor was lost")
            case "ready" if process:
                process.ready = True
            case "begun" | "progress" if process and message["joined"]:
                process.step = message["step"]
            case "counts" if process:
                process.counts = message["counts"]
            case "done":
                self.ended_s = monotonic()
            case "exit" if process:
                self._reap(process, message)
            case kind:
                self._replies[supervisor, kind] = message

    def _reap(self, process: Process, result: Message) -> None:
        process.result = result
        if "ending" not in result:
            self.ended_s = monotonic()
        process.counts = result.get("counts", process.counts | {"doubts": result.get("inexact", 1)})
        if self._starting:
            bad_input = result.get("ending") == "refused" or result.get("bad_input")
            reason = f"{process.name} could not start: {process.failure or 'it was killed'}"
            raise (InputError if bad_input else RunError)(printable(reason))
        if process.failure:
            self._say(printable(f"{process.name} failed: {process.failure}"))
        elif result["status"] and "ending" not in result:
            self._say(printable(f"{process.name} was killed"))

    def _lose(self, host: Host, cause: str) -> None:
        if lease := self._leases.pop(host.name, None):
            lease.close()
        if self._starting:
            raise RunError(f"{host}: {cause}")
        if lost := [process for process in self.running if process.member.host == host.name]:
            self._say(f"{host}: {cause}, and with it agent {some(p.member.id for p in lost)}")
        for process in lost:
            process.lose(f"{host} was lost: {cause}")

    # Stopping

    def abandon(self) -> None:
        """End what this session has forked, and leave the rest of its cluster as it is."""
        self._end_leases()
        for supervisor in self._supervisors.values():
            supervisor.release()
        for supervisor in self._supervisors.values():
            supervisor.close(grace_s=5)

    def close(self) -> list[Message]:
        """End all, and return the results of agents that other commands spawned."""
        if self._starting:
            self._say = lambda line: None  # the error that ends a start-up says it all
        self._starting = False
        opened = [
            supervisor for name, supervisor in self._supervisors.items() if self.hosts[name].run_dir
        ]
        for supervisor in set(self._supervisors.values()).difference(opened):
            supervisor.close(grace_s=0.5)
        self._tell_supervisors("halt")
        self._pump_until(lambda: not self.running, HALT_GRACE_S + 2)
        for process in self.running:
            process.lose("it did not answer at the end of the run")
        if self.observer and self.observer.cluster:
            self._tell_supervisors("stop", grace_s=1.0)
            self._pump_until(
                lambda: all(k.gone or (k, "stop") in self._replies for k in opened), 10
            )
        if self.observer:
            self.observer.close(self._pump_until)
        self._tell_supervisors("clear", grace_s=1.0)
        self._pump_until(lambda: all(k.gone or (k, "clear") in self._replies for k in opened), 10)
        self.abandon()
        for host in self.hosts.values():
            if host.run_dir and not host.remote:
                RunDir(host.run_dir).clear(grace_s=1)
        cleared = (self._replies.get((supervisor, "clear"), {}) for supervisor in opened)
        return [result for reply in cleared for result in reply.get("results", [])]

    def _end_leases(self) -> None:
        while self._leases:
            self._leases.popitem()[1].close()

    def _pump_until(self, done: Callable[[], bool], seconds: float) -> bool:
        deadline_s, wait_s = monotonic() + seconds, 0.0
        while True:
            try:
                self.pump(wait_s)
            except LqmeshError as error:
                self._say(str(error))
            if done() or monotonic() > deadline_s:
                return done()
            wait_s = 0.02


def request_once(host: Host, kind: str, **fields: Any) -> Message:
    """Have a new supervisor on a host do one thing."""
    session = Session()
    try:
        session.open([host])
        return session.request(kind, {host.name: fields})[host.name]
    finally:
        session.abandon()
