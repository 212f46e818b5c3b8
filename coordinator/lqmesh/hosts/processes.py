"""What a launcher knows of the processes that it has started: its agents, and its observer."""

import signal
from collections.abc import Callable
from dataclasses import dataclass, field
from time import monotonic

from lqmesh.hosts.connection import LocalConnection
from lqmesh.hosts.host import LOCAL, LOGIN_S
from lqmesh.hosts.registry import Member
from lqmesh_agent.events import ending_of
from lqmesh_agent.process.pipe import Message

OBSERVER_SILENCE_S = 2.0 + LOGIN_S
MAX_OBSERVER_DEATHS, DEATHS_WITHIN_S = 8, 120.0
"""An observer that is killed this often is not started again."""


@dataclass
class Process:
    member: Member
    ready: bool = False
    step: int | None = None
    counts: dict[str, int] = field(default_factory=dict)
    result: Message | None = None

    def lose(self, reason: str) -> None:
        """Note that nothing more will be heard of the agent, not even its counts."""
        self.result = {"ending": "failed", "reason": reason}
        self.counts = self.counts | {"unknown": 1}

    @property
    def name(self) -> str:
        where = "" if self.member.host == LOCAL else f" on host {self.member.host!r}"
        return f"agent {self.member.id}{where}"

    @property
    def failure(self) -> str | None:
        """Say why the agent ended, if that was neither the plan nor an outside kill."""
        result = self.result or {}
        if ending_of(result.get("ending")).fails:
            return str(result["reason"])
        status = result.get("status", 0)
        if status in (0, -signal.SIGKILL):
            return None
        return f"it exited with status {status}" if status > 0 else signal.strsignal(-status)


class ObserverProcess:
    """One that is killed or stopped is replaced, and the new one goes on with the recording."""

    def __init__(self, start: Callable[[], LocalConnection]) -> None:
        self.connection = start()
        self.cluster: str | None = None
        self.said: set[str] = set()
        """The kinds of message that the present process has sent."""
        self._start = start
        self._deaths_s: list[float] = []

    def configure(self, cluster: str) -> None:
        self.cluster = cluster
        self.connection.send("configure", cluster=cluster)

    def take(self, message: Message, say: Callable[[str], None]) -> None:
        self.said.add(message["kind"])
        if message["kind"] == "log":
            say(message["line"])
        elif message["kind"] == "gone" and self.cluster and self.connection.was_killed:
            recent = [s for s in self._deaths_s if s > monotonic() - DEATHS_WITHIN_S]
            self._deaths_s = [*recent, monotonic()]
            if len(recent) < MAX_OBSERVER_DEATHS:
                say("the observer was killed, and a new one goes on with the recording")
                self.connection, self.said = self._start(), set()
                self.configure(self.cluster)

    def close(self, pump_until: Callable[[Callable[[], bool], float], bool]) -> None:
        """Let it fetch the last rows, for as long as it shows that it works."""
        if self.cluster is None:
            self.connection.close(grace_s=0)
        while self.cluster and "gone" not in self.said:
            self._await_progress(self.connection, pump_until)

    def _await_progress(
        self, present: LocalConnection, pump_until: Callable[[Callable[[], bool], float], bool]
    ) -> None:
        def has_ended() -> bool:
            return self.connection is not present or "gone" in self.said

        if "ready" in self.said:
            present.send("halt")
        self.said.discard("working")
        if not pump_until(lambda: has_ended() or "working" in self.said, OBSERVER_SILENCE_S):
            present.close(grace_s=0)
            pump_until(has_ended, 1)
