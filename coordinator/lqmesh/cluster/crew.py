"""The keepers and the observer of one launch, and the news that they send."""

import queue
import signal
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic
from typing import IO, Any

import msgpack

from lqmesh.cluster.helper import Helper, Inbox, python_command
from lqmesh.cluster.registry import Member
from lqmesh.scenario.problems import some
from lqmesh_agent.channel import Message
from lqmesh_agent.config import AgentConfig
from lqmesh_agent.errors import InputError, RunError
from lqmesh_agent.keeper import HALT_GRACE_S
from lqmesh_agent.notices import printable
from lqmesh_agent.sites import Site

START_S = 30.0
"""The longest silence that a start-up may fall into."""
OBSERVER_SILENCE_S = 5.0


class Interrupted(Exception):
    """The user stopped a launch before it ran."""


@dataclass
class Process:
    member: Member
    ready: bool = False
    period: int | None = None
    counts: dict[str, int] = field(default_factory=dict)
    result: Message | None = None

    @property
    def failure(self) -> str | None:
        """Say why the agent ended, if that was neither the plan nor an outside kill."""
        result = self.result or {}
        if result.get("ending") in ("crashed", "refused", "failed"):
            return str(result["reason"])
        status = result.get("status", 0)
        if status in (0, -signal.SIGKILL):
            return None
        return f"it exited with status {status}" if status > 0 else signal.strsignal(-status)


class Crew:
    def __init__(
        self, say: Callable[[str], None], log: IO[bytes] | None, interrupted: Callable[[], bool]
    ) -> None:
        self.processes: dict[tuple[str, int], Process] = {}
        self.keepers: dict[str, Helper] = {}
        self.observer: Helper | None = None
        self.heard_s = self.ended_s = monotonic()
        self._say = say
        self._log = log
        self._interrupted = interrupted
        self._inbox: Inbox = queue.SimpleQueue()
        self._replies: dict[tuple[Helper, str], Message] = {}
        self._settings: dict[str, dict[str, Any]] = {}
        self._starting = True

    # Starting

    def open(self, hosts: dict[str, dict[str, Any]]) -> None:
        """Start a keeper on each host, and note its directory in the host's settings."""
        self._settings = hosts
        for host, settings in hosts.items():
            keeper = Helper(python_command("lqmesh_agent.keeper"), self._inbox, self._log)
            self.keepers[host] = keeper
            keeper.send("open", **settings)
        for host, settings in hosts.items():
            settings["site"] = self._reply(host, "opened")["site"]

    def add_observer(self) -> int:
        self.observer = Helper(python_command("lqmesh.observer.process"), self._inbox, self._log)
        return self.observer.pid

    def fork(self, placement: list[tuple[str, str]]) -> list[Member]:
        """Fork a process for each (id, host). Each listens, and waits to be told who it is."""
        for host, keeper in self.keepers.items():
            keeper.send("fork", count=sum(place == host for _, place in placement))
        forked = {host: iter(self._reply(host, "forked")["agents"]) for host in self.keepers}
        members = []
        for agent_id, host in placement:
            pid, address = next(forked[host])
            members.append(Member(agent_id, address, pid, host))
            self.processes[host, pid] = Process(members[-1])
        return members

    def configure(self, member: Member, config: AgentConfig) -> None:
        packed = msgpack.packb(config.to_plain())
        self.keepers[member.host].send("configure", pid=member.pid, config=packed)

    def observe(self, path: Path, home: Site) -> None:
        assert self.observer
        addresses = [process.member.address for process in self.processes.values()]
        self.observer.send("configure", path=str(path), site=str(home.path), addresses=addresses)

    def await_ready(self, patience_s: float = START_S) -> None:
        waiting = list(self.processes.values())
        while waiting := [process for process in waiting if not process.ready]:
            if not self._pump_start(patience_s):
                names = some(process.member.id for process in waiting)
                raise RunError(f"agent {names} did not reach all neighbors within {patience_s:g} s")
        while self.observer and (self.observer, "ready") not in self._replies:
            if not self._pump_start(patience_s):
                raise RunError(f"the observer did not reach every agent within {patience_s:g} s")

    def go(self, lead_s: float) -> None:
        self._starting = False
        for keeper in self.keepers.values():
            keeper.send("go", lead_s=lead_s)

    def detach(self) -> None:
        """Let all run on without this process."""
        for helper in self._helpers():
            helper.send("detach")
        for host in self.keepers:
            self._reply(host, "detached")
        for helper in self._helpers():
            helper.release()

    def _reply(self, host: str, kind: str) -> Message:
        while (self.keepers[host], kind) not in self._replies:
            if not self._pump_start(START_S):
                raise RunError(f"the keeper of {host} did not answer within {START_S:g} s")
        return self._replies.pop((self.keepers[host], kind))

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
        for host, keeper in self.keepers.items():
            keeper.send("poll", pids=[p.member.pid for p in processes if p.member.host == host])

    def pump(self, wait_s: float) -> None:
        """Take in all the news, waiting a while for the first."""
        try:
            while True:
                helper, message = self._inbox.get(timeout=wait_s)
                wait_s = 0
                if helper is self.observer:
                    self._hear_observer(helper, message)
                else:
                    self.heard_s = monotonic()
                    self._hear_keeper(helper, message)
        except queue.Empty:
            pass

    def _hear_observer(self, observer: Helper, message: Message) -> None:
        self._replies[observer, message["kind"]] = message
        if message["kind"] == "log":
            self._say(message["line"])
        elif message["kind"] == "gone" and self._starting:
            raise RunError("the observer ended before the run began")

    def _hear_keeper(self, keeper: Helper, message: Message) -> None:
        host = next(host for host, helper in self.keepers.items() if helper is keeper)
        process = self.processes.get((host, message.get("pid", 0)))
        match message["kind"]:
            case "log":
                self._say(message["line"])
            case "error":
                raise (InputError if message["status"] == 2 else RunError)(message["reason"])
            case "gone":
                self._lose(host)
            case "ready" if process:
                process.ready = True
            case "begun" if process:
                process.period = message["period"]
            case "progress" if process and message["joined"]:
                process.period = message["period"]
            case "counts" if process:
                process.counts = message["counts"]
            case "exit" if process:
                self._bury(process, message)
            case kind:
                self._replies[keeper, kind] = message

    def _bury(self, process: Process, result: Message) -> None:
        process.result, self.ended_s = result, monotonic()
        process.counts = result.get("counts", process.counts)
        agent = f"agent {process.member.id}"
        if self._starting:
            bad_input = result.get("ending") == "refused" or result.get("bad_input")
            reason = printable(f"{agent} could not start: {process.failure or 'it was killed'}")
            raise (InputError if bad_input else RunError)(reason)
        if process.failure:
            self._say(printable(f"{agent} failed: {process.failure}"))
        elif result["status"] and "ending" not in result:
            self._say(printable(f"{agent} was killed"))

    def _lose(self, host: str) -> None:
        if self._starting:
            raise RunError(f"the keeper of {host} ended before the run began")
        for process in self.running:
            if process.member.host == host:
                process.result = {"ending": "failed", "reason": f"the keeper of {host} was lost"}
                self._say(printable(f"agent {process.member.id} failed: {process.failure}"))

    # Stopping

    def halt(self) -> None:
        self._starting = False
        for keeper in self.keepers.values():
            keeper.send("halt")

    def abandon(self) -> None:
        """Drop a newcomer that could not join, and leave its cluster as it is."""
        for keeper in self.keepers.values():
            keeper.close(grace_s=5)

    def close(self) -> list[Message]:
        """End all, and return the results of agents that other commands spawned."""
        if self._starting:
            self._say = lambda line: None  # the error that ends a start-up says it all
        self.halt()
        self._settle(lambda: not self.running, HALT_GRACE_S + 2)
        keepers = self.keepers.values()
        for keeper in keepers:
            keeper.send("close")
        self._settle(lambda: all(k.gone or (k, "closed") in self._replies for k in keepers), 10)
        self._close_observer()
        for keeper in keepers:
            keeper.close(grace_s=5)
        for settings in self._settings.values():
            if settings["site"]:
                Site(settings["site"]).clear(grace_s=1)
        closed = (self._replies.get((keeper, "closed"), {}) for keeper in keepers)
        return [result for reply in closed for result in reply.get("results", [])]

    def _close_observer(self) -> None:
        if (observer := self.observer) is None:
            return
        observer.send("halt")
        while not observer.gone:
            self._replies.pop((observer, "working"), None)
            if not self._settle(
                lambda: observer.gone or (observer, "working") in self._replies, OBSERVER_SILENCE_S
            ):
                break
        observer.close(grace_s=0)
        self._settle(lambda: True, 0)

    def _settle(self, done: Callable[[], bool], seconds: float) -> bool:
        deadline_s, wait_s = monotonic() + seconds, 0.0
        while True:
            try:
                self.pump(wait_s)
            except (InputError, RunError) as error:
                self._say(str(error))
            if done() or monotonic() > deadline_s:
                return done()
            wait_s = 0.02

    def _helpers(self) -> list[Helper]:
        return [*self.keepers.values(), *filter(None, [self.observer])]
