"""A host's fork server: `python -m lqmesh_agent.keeper`, driven over its standard streams.

It has the agent's modules loaded and neither a thread nor a ZeroMQ context, so a fork is quick
and shares most of its memory. It starts agents, reports how they end and cleans up after them.
"""

import errno
import gc
import os
import random
import resource
import selectors
import shutil
import signal
import socket
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from lqmesh_agent import __version__, addresses, child, notices
from lqmesh_agent.addresses import Listener
from lqmesh_agent.channel import Channel, Message
from lqmesh_agent.errors import LqmeshError, RunError
from lqmesh_agent.signals import StopSignals
from lqmesh_agent.sites import Site, make_private

HALT_GRACE_S = 3.0


@dataclass
class Child:
    pid: int
    address: str
    line: socket.socket
    channel: Channel
    result: dict[str, Any] = field(default_factory=dict)


class Keeper:
    def __init__(self, owner: Channel) -> None:
        self._owner: Channel | None = owner
        self._selector = selectors.DefaultSelector()
        self._selector.register(owner, selectors.EVENT_READ)
        self._signals = StopSignals()
        self._selector.register(self._signals, selectors.EVENT_READ)
        self._children: dict[int, Child] = {}
        self._site: Site | None = None
        self._settings: Message = {}
        self._detached = False
        self._kill_s: float | None = None

    def serve(self) -> None:
        assert self._owner
        self._owner.send("hello", version=__version__)
        try:
            while self._owner or self._children:
                self._turn()
        finally:
            self._clean_up()

    def _turn(self) -> None:
        if self._kill_s is not None and time.monotonic() > self._kill_s:
            self._signal_children(signal.SIGKILL)
        for key, _ in self._selector.select(None if self._kill_s is None else 0.1):
            if key.data and key.data.pid in self._children:
                self._hear_child(key.data)
            elif key.fileobj is self._owner:
                self._hear_owner()
            elif key.fileobj is self._signals and self._signals.received():
                self._lose_owner()
                if self._detached:
                    self._children.clear()  # they go on without a keeper

    def _hear_owner(self) -> None:
        assert self._owner
        requests = self._owner.receive()
        if requests is None:
            self._lose_owner()
            return
        for request in requests:
            try:
                getattr(self, "_on_" + request.pop("kind"))(**request)
            except (LqmeshError, OSError) as error:
                self._owner.send(
                    "error", reason=str(error), status=getattr(error, "exit_status", 1)
                )

    def _lose_owner(self) -> None:
        if self._owner:
            self._selector.unregister(self._owner)
            self._owner = None
        if self._detached:
            return
        if self._settings.get("guest"):
            self._signal_children(signal.SIGKILL)  # a halt would spread to the whole cluster
        else:
            self._on_halt()

    def _hear_child(self, agent: Child) -> None:
        messages = agent.channel.receive()
        for message in messages or ():
            if message["kind"] == "result":
                agent.result = message
            else:
                self._report(pid=agent.pid, **message)
        if messages is None:
            self._bury(agent)

    def _bury(self, agent: Child) -> None:
        self._selector.unregister(agent.channel)
        agent.line.close()
        del self._children[agent.pid]
        status = os.waitstatus_to_exitcode(os.waitpid(agent.pid, 0)[1])
        assert self._site
        for name in f"{agent.pid}.alive", agent.address.rpartition("/")[2]:
            with suppress(OSError):
                (self._site.path / name).unlink()
        result: Message = agent.result | {"kind": "exit", "pid": agent.pid, "status": status}
        if self._detached:
            if self._settings["guest"]:
                self._site.leave_result(result)
            if status:
                cause = agent.result.get("trace") or f"status {status}"
                notices.log(f"the agent at {agent.address} (pid {agent.pid}) ended: {cause}")
        self._report(**result)

    def _report(self, kind: str, **fields: Any) -> None:
        if self._owner:
            self._owner.send(kind, **fields)

    def _signal_children(self, number: int) -> None:
        for pid in self._children:
            os.kill(pid, number)

    def _clean_up(self) -> None:
        if self._site is None:
            return
        if self._detached or self._settings["guest"]:
            self._site.withdraw()
            return
        self._site.clear(grace_s=0.5)
        for path in self._settings["remove"]:
            shutil.rmtree(path, ignore_errors=True)

    # Requests

    def _on_open(self, **settings: Any) -> None:
        """Make the cluster's directory, or be a guest in the one that another keeper made."""
        self._settings = settings | {"guest": settings["site"] is not None}
        self._site = Site(settings["site"]) if settings["site"] else Site.create()
        make_private(self._site.path)
        self._site.enlist()
        self._report("opened", site=str(self._site.path))

    def _on_fork(self, count: int) -> None:
        assert self._site
        gc.freeze()  # a collection would write to every shared page
        forked = []
        ports = self._ports()
        for _ in range(count):
            address, listeners = self._listen(ports)
            ours, theirs = socket.socketpair()
            pid = os.fork()
            if pid == 0:
                signal.set_wakeup_fd(-1)
                child.live(self._site, listeners, theirs.fileno())
            theirs.close()
            for listener in listeners:
                listener.socket.close()
            agent = Child(pid, address, ours, Channel(ours.fileno(), ours.fileno()))
            self._children[pid] = agent
            self._selector.register(agent.channel, selectors.EVENT_READ, agent)
            forked.append([pid, address])
        self._report("forked", agents=forked)

    def _ports(self) -> list[int]:
        """Return the ports to try, in an order that keeps clusters and restarts apart."""
        low, high = self._settings["ports"]
        start = random.SystemRandom().randint(low, high)
        return [*range(start - 1, low - 1, -1), *range(high, start - 1, -1)]

    def _listen(self, ports: list[int]) -> tuple[str, list[Listener]]:
        assert self._site
        if self._settings["bind"] is None:
            listener = addresses.listen(f"ipc://{self._site.path}/{os.urandom(6).hex()}")
            return listener.endpoint, [listener]
        while ports:
            try:
                listener = addresses.listen(
                    addresses.tcp_address(self._settings["bind"], ports.pop())
                )
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
            else:
                return listener.endpoint, [listener]
        low, high = self._settings["ports"]
        raise RunError(f"every port from {low} to {high} is busy; widen `ports`")

    def _on_configure(self, pid: int, config: bytes) -> None:
        if agent := self._children.get(pid):
            agent.channel.send("configure", config=config)

    def _on_go(self, lead_s: float) -> None:
        origin_s = time.monotonic() + lead_s
        for agent in self._children.values():
            agent.channel.send("go", origin_s=origin_s)

    def _on_poll(self, pids: list[int]) -> None:
        for pid in pids:
            if agent := self._children.get(pid):
                agent.channel.offer("poll")

    def _on_halt(self) -> None:
        self._kill_s = self._kill_s or time.monotonic() + HALT_GRACE_S
        for agent in self._children.values():
            agent.channel.offer("halt")

    def _on_detach(self) -> None:
        self._detached = True
        for agent in self._children.values():
            agent.channel.send("detach")
        self._report("detached")

    def _on_close(self) -> None:
        """End the agents that were spawned from elsewhere, and report their results."""
        self._report("closed", results=self._site.clear(grace_s=1.0) if self._site else [])


def raise_descriptor_limit() -> None:
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in 65536, 10240:  # macOS refuses the first, whatever its hard limit says
        with suppress(ValueError, OSError):
            soft = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
            return


def own_channel() -> Channel:
    """Move the standard streams aside for the launcher, so that no stray print can reach it."""
    channel = Channel(os.dup(0), os.dup(1))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    return channel


def main() -> None:
    raise_descriptor_limit()
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    Keeper(own_channel()).serve()
    sys.exit(0)


if __name__ == "__main__":
    main()
