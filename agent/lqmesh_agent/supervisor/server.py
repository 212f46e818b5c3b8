"""A host's fork server: `python -m lqmesh_agent.keeper`, driven over its standard streams.

It has the agent's modules loaded and neither a thread nor a ZeroMQ context, so a fork is quick
and shares most of its memory. It starts agents, reports how they end and cleans up after them.
An observer on another machine starts one that only ships the journals.
"""

import importlib
import math
import os
import selectors
import shutil
import signal
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic, sleep
from typing import Any

from lqmesh_agent import __version__
from lqmesh_agent.build import fingerprint
from lqmesh_agent.errors import LqmeshError
from lqmesh_agent.journal.reader import JournalReader, all_released
from lqmesh_agent.log import log
from lqmesh_agent.messages import wire
from lqmesh_agent.process import scheduling
from lqmesh_agent.process.pipe import SINGLE_THREADED, Message, Pipe, take_standard_streams
from lqmesh_agent.process.run_dir import (
    HALT_GRACE_S,
    OBSERVER_S,
    RunDir,
    make_private,
    raise_descriptor_limit,
)
from lqmesh_agent.process.signals import StopSignals
from lqmesh_agent.supervisor import warmup
from lqmesh_agent.supervisor.forking import Child, fork_agents
from lqmesh_agent.transport import listeners, probes
from lqmesh_agent.transport.keys import Key

RELEASE_S = 8.0
OPEN_S = 120.0
"""How long a supervisor that has no agents waits for a message."""
PROGRESS_S = 0.5
"""How often it says that it is still forking, since the launcher gives up on a silent host."""


@dataclass(frozen=True)
class Settings:
    run_dir: str | None = None
    """The directory of a cluster that another supervisor started; None makes a new one."""
    address: str | None = None
    bind: str | None = None
    ports: tuple[int, int] = (0, 0)
    shortcuts: bool = False
    key: dict[str, Any] | None = field(default=None, repr=False)
    lease_s: float | None = None
    """On a remote host: the silence after which the launcher counts as lost."""
    bound: bool = False
    """Whether even detached agents end when the pipe closes, as under a Dask worker."""
    leave_results: bool = False
    recorded: bool = False
    remove: Sequence[str] = ()


class Supervisor:
    _run_dir: RunDir

    def __init__(self, owner: Pipe) -> None:
        self._owner: Pipe | None = owner
        self._selector = selectors.DefaultSelector()
        self._selector.register(owner, selectors.EVENT_READ)
        self._signals = StopSignals.of_process()
        self._selector.register(self._signals, selectors.EVENT_READ)
        self._children: dict[int, Child] = {}
        self._settings = Settings()
        self._opened = self._begun = self._detached = False
        self._lease_end_s = monotonic() + OPEN_S
        self._kill_s = math.inf
        self._shipped: Path | None = None
        """The directory whose journals an observer fetches through this supervisor."""
        self._to_lower: list[int] = []
        """An agent of each session that is not yet nice."""

    def serve(self) -> None:
        self._report("hello", version=__version__, build=fingerprint())
        try:
            while self._children or (self._owner and not self._detached):
                self._turn()
        finally:
            if self._opened:
                self._clean_up()

    def _turn(self) -> None:
        while self._to_lower and scheduling.lower_session(self._to_lower[-1]):
            self._to_lower.pop()
        idle = self._kill_s == self._lease_end_s == math.inf and not self._to_lower
        for key, _ in self._selector.select(None if idle else 0.1):
            if key.data and key.data.pid in self._children:
                self._read_child(key.data)
            elif key.fileobj is self._owner:
                self._read_owner()
            elif key.fileobj is self._signals and self._signals.received():
                self._lose_owner()
                if self._detached:
                    self._children.clear()  # they go on without a supervisor
        if self._opened and self._lease_end_s < math.inf and self._run_dir.take_renewal():
            self._renew_lease()
        if self._shipped and not self._shipped.is_dir():
            # The cluster is down. If the observer's connection died in silence, nobody will say so.
            self._lease_end_s = min(self._lease_end_s, monotonic() + OBSERVER_S)
        if monotonic() > self._lease_end_s:
            self._lose_owner()
        if monotonic() > self._kill_s:
            for pid in self._children:
                os.kill(pid, signal.SIGKILL)

    def _read_owner(self) -> None:
        requests = self._owner.receive() if self._owner else None
        if requests is None:
            self._lose_owner()
            return
        for request in requests:
            kind = request.pop("kind")
            try:
                if self._opened or kind in ("open", "fetch", "renew"):
                    reply = getattr(self, f"_on_{kind}")(**request)
                    if reply is not None:
                        self._report(kind, **reply)
            except (LqmeshError, OSError) as error:
                self._report("error", reason=str(error))
        self._renew_lease()

    def _renew_lease(self) -> None:
        lease_s = None if self._detached else self._settings.lease_s if self._opened else OPEN_S
        self._lease_end_s = monotonic() + (lease_s or math.inf)

    def _lose_owner(self) -> None:
        if self._owner:
            self._selector.unregister(self._owner)
        self._owner, self._lease_end_s, settings = None, math.inf, self._settings
        if not self._detached or settings.bound:
            # A halt spreads to the whole cluster, which is right only if all of it runs here.
            self._stop("abandon" if settings.run_dir or settings.lease_s else "halt")

    def _stop(self, order: str) -> None:
        self._kill_s = min(self._kill_s, monotonic() + HALT_GRACE_S)
        for agent in self._children.values():
            agent.pipe.offer(order)

    def _read_child(self, agent: Child) -> None:
        messages = agent.pipe.receive()
        for message in messages or ():
            if message["kind"] == "journal":
                agent.journal = message["path"]
            elif message["kind"] == "result":
                agent.result = message
                if not self._detached:
                    self._report("done", pid=agent.pid)
            elif not self._detached:
                self._report(pid=agent.pid, **message)
        if messages is None:
            self._reap(agent)

    def _reap(self, agent: Child) -> None:
        self._selector.unregister(agent.pipe)
        agent.end.close()
        del self._children[agent.pid]
        self._to_lower = [pid for pid in self._to_lower if pid != agent.pid]
        status = os.waitstatus_to_exitcode(os.waitpid(agent.pid, 0)[1])
        for path in agent.files:
            with suppress(FileNotFoundError):
                os.unlink(path)
        result: Message = agent.result | {"kind": "exit", "pid": agent.pid, "status": status}
        if "counts" not in result:  # a killed agent's last counts are only in its journal
            with suppress(OSError), JournalReader(Path(agent.journal)) as journal:
                rows = journal.open_rows()
                result |= {"inexact": rows.tally.inexact, "period": rows.remainder()[1].stop_step}
        if not self._detached:
            self._report(**result)
            return
        if self._settings.leave_results:
            self._run_dir.leave_result(result)
        if status:
            cause = agent.result.get("trace") or f"status {status}"
            log(f"the agent at {agent.address} (pid {agent.pid}) ended: {cause}")

    def _report(self, kind: str, **fields: Any) -> None:
        if self._owner:
            self._owner.send(kind, **fields)

    def _clean_up(self) -> None:
        # With a Dask worker gone, nobody could come for the journals.
        orphaned = self._settings.bound and self._owner is None
        if self._settings.run_dir or (self._detached and not orphaned):
            self._run_dir.unregister()
            return
        # An observer that outlives the launcher may still be logging in to fetch the journals.
        deadline_s = monotonic() + RELEASE_S * (self._settings.recorded and self._begun)
        while monotonic() < deadline_s and not orphaned and not all_released(self._run_dir.path):
            sleep(0.05)
        self._run_dir.clear(grace_s=0.5)
        for path in self._settings.remove:
            shutil.rmtree(path, ignore_errors=True)

    # Requests. What one returns is its reply.

    def _on_open(self, **settings: Any) -> Message:
        self._settings = Settings(**settings)
        self._run_dir = (
            RunDir(self._settings.run_dir) if self._settings.run_dir else RunDir.create()
        )
        make_private(self._run_dir.path)
        self._run_dir.register()
        self._opened = True
        if self._settings.recorded:
            self._run_dir.keep_journals()
        if self._settings.lease_s:  # the launcher's connection may close long before the agents end
            log = os.open(self._run_dir.path / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
            os.dup2(log, 1)
            os.dup2(log, 2)
        return {"run_dir": str(self._run_dir.path)}

    def _on_fork(self, count: int, preload: list[str], lockstep: bool) -> Message:
        for module in preload:
            importlib.import_module(module)
        if count >= warmup.WORTHWHILE_FORKS:
            warmup.warm_up(listeners.ipc_listeners(self._run_dir.path))
        forked, reported_s = [], monotonic()
        for agent in fork_agents(self._run_dir, self._listeners(), count, lockstep):
            self._children[agent.pid] = agent
            self._selector.register(agent.pipe, selectors.EVENT_READ, agent)
            forked.append([agent.pid, agent.address])
            if monotonic() > reported_s + PROGRESS_S:
                self._report("forking")
                reported_s = monotonic()
        return {"agents": forked}

    def _listeners(self) -> Iterator[listeners.Listeners]:
        settings, folder = self._settings, self._run_dir.path
        if settings.address is None:
            return listeners.ipc_listeners(folder)
        key = Key(**settings.key) if settings.key else None
        if key:
            import lqmesh_agent.transport.auth  # noqa: F401  (loaded once, for all the forks to share)
        shortcuts = folder if settings.shortcuts else None
        return listeners.tcp_listeners(
            settings.address, settings.bind, settings.ports, key, shortcuts
        )

    def _on_reach(self, targets: list[str], seconds: float) -> Message:
        return {"results": probes.reach(targets, seconds)}

    def _on_configure(self, pid: int, config: bytes) -> None:
        if agent := self._children.get(pid):
            agent.pipe.send("configure", config=config)

    def _on_go(self, lead_s: float) -> None:
        shares = {pid: agent.share for pid, agent in self._children.items() if agent.share}
        for pid, share in shares.items():
            share.pin(pid)
        self._to_lower = list({share: pid for pid, share in shares.items()}.values())
        origin_s, self._begun = monotonic() + lead_s, True
        for agent in self._children.values():
            agent.pipe.send("go", origin_s=origin_s)

    def _on_poll(self, pids: list[int]) -> None:
        for pid in pids:
            if agent := self._children.get(pid):
                agent.pipe.offer("poll")

    def _on_ping(self) -> Message:
        return {}

    def _on_renew(self, run_dir: str) -> Message:
        """Renew the lease of another supervisor, whose own connection is silent."""
        return {"renewed": RunDir(run_dir).leave_renewal()}

    def _on_halt(self) -> None:
        self._stop("halt")

    def _on_detach(self) -> Message:
        self._detached = True
        for agent in self._children.values():
            agent.pipe.send("detach")
        return {}

    def _on_kill(self, pid: int) -> Message:
        self._run_dir.kill(pid)
        return {}

    def _on_fetch(self, run_dir: str, fetch: bytes) -> Message:
        self._shipped = Path(run_dir)
        shipment = RunDir(run_dir).ship(wire.decode_as(wire.Fetch, fetch, wire.MAX_REPLY_BYTES))
        return {"shipment": shipment and wire.encode(b"", shipment)}

    def _on_stop(self, grace_s: float) -> Message:
        self._run_dir.stop(grace_s)
        return {}

    def _on_clear(self, grace_s: float) -> Message:
        """End whatever else runs in the cluster's directory, and hand over what it left."""
        return self._run_dir.clear(grace_s)


def main() -> None:
    raise_descriptor_limit()
    os.environ.update(SINGLE_THREADED)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    Supervisor(take_standard_streams()).serve()
    os._exit(0)  # the launcher waits for this end, and tearing down the interpreter is slow
