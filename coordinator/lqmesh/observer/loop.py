"""The observer: it asks each source for what the recording lacks, until the run is over."""

import math
import os
import select
import sqlite3
from collections import Counter
from pathlib import Path
from time import monotonic, sleep

import zmq

from lqmesh.hosts.registry import Entry
from lqmesh.observer import sources
from lqmesh.observer.recorder import Recorder
from lqmesh.observer.sources import LoneAgent, Source
from lqmesh_agent.errors import RunError
from lqmesh_agent.events import ending_of
from lqmesh_agent.messages import wire
from lqmesh_agent.plugins import code
from lqmesh_agent.process.parent import ParentPipe
from lqmesh_agent.process.run_dir import HALT_GRACE_S
from lqmesh_agent.process.signals import StopSignals
from lqmesh_agent.transport.keys import Key

FETCH_S = 0.2
RETRY_S = 1.0
LAST_ROWS_S = 1.0
"""Once told to finish, the observer waits this long for agents that are still ending."""


class Observer:
    def __init__(
        self,
        path: Path,
        parent: ParentPipe,
        *,
        cluster: Entry | None = None,
        addresses: tuple[str, ...] = (),
        key: Key | None = None,
    ) -> None:
        self._path, self._parent, self._cluster, self._key = path, parent, cluster, key
        self._own = bool(cluster and cluster.recording == str(path.absolute()))
        """Whether this is the cluster's own recording, for which its journals are kept."""
        code.provide(cluster.launched_code if cluster else {})
        self._recorder = Recorder(
            path, parent.log, cluster.goal if cluster and self._own else "consensus"
        )
        self._token = os.urandom(8)
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 60_000)
        hosts = cluster.hosts.values() if cluster else ()
        self._hosts = [sources.RemoteHost(h) if h.remote else sources.LocalHost(h) for h in hosts]
        self._lone = {address: LoneAgent(address, self._context, key) for address in addresses}
        self._seeds = set(addresses)
        self._folder = sources.UserFolder()
        self._launched: set[tuple[str, str, int]] = set()
        self._launched_addresses: set[str] = set()
        self._registry_stamp = 0
        self._complaints: dict[str, str] = {}
        self._finish_s = self._ended_s = math.inf

    def finish(self, grace_s: float = LAST_ROWS_S) -> None:
        """Have `run` return once the agents have ended, or after a while with what there is."""
        self._finish_s = min(self._finish_s, monotonic() + grace_s)

    def run(self, signals: StopSignals | None = None) -> None:
        over = False
        try:
            try:
                over = self._record(signals)
            finally:
                self._recorder.close(resumable=self._own and not over)
            self._say_goodbye()
        except sqlite3.Error as error:
            raise RunError(
                f"the recording {self._path} ends here: {error}. What was written is kept, and "
                "the agents go on"
            ) from None
        finally:
            for source in self._sources:
                source.close()
            self._context.term()

    def await_launcher(self, signals: StopSignals) -> None:
        """Stay until the launcher has ended the run or is gone, to clear up if it was killed."""
        while self._parent.attached and self._finish_s == math.inf:
            self._wait(RETRY_S, signals)

    @property
    def _sources(self) -> list[Source]:
        return [*self._hosts, *self._lone.values(), self._folder]

    def _record(self, signals: StopSignals | None) -> bool:
        """Return whether the run is over, and not just this observer's part in it."""
        self._recorder.commit(monotonic())
        self._parent.tell_once("ready")
        while True:
            began_s = monotonic()
            self._read_registry()
            self._fetch()
            self._find_lone_agents()
            self._report_problems()
            self._recorder.commit(monotonic())
            self._parent.offer("working")
            self._ended_s = min(self._ended_s, monotonic()) if self._all_ended() else math.inf
            if self._is_current(min(self._ended_s, self._finish_s)):
                self._note_silent_agents()
                return self._ended_s < math.inf
            # Reading a thousand journals takes a while, and must leave the cores to the agents.
            pause_s = min(1.0, max(FETCH_S, 4 * (monotonic() - began_s)))
            behind = any(s.answered_s > s.asked_s > s.current_s for s in self._sources)
            hurried = behind or min(self._finish_s, self._ended_s) < math.inf
            self._wait(0.0 if behind else 0.005 if hurried else pause_s, signals)

    def _fetch(self, *, last: bool = False) -> None:
        """Ask every source, and take the answers that come soon."""
        began_s, positions, orphans = monotonic(), self._recorder.position, self._orphans
        for source in self._sources:
            resting = source.problem and began_s < source.asked_s + RETRY_S
            if not (source.pending or source.gone or resting or (last and source.problem)):
                wanted = [[i, positions(i)] for i in self._wanted_from(source, orphans)]
                source.ask(wire.Fetch(self._token, wanted, self._own, last))
        while waiting := [source for source in self._sources if source.pending]:
            for shipment in filter(None, (source.take() for source in waiting)):
                if not last:
                    self._recorder.receive(shipment, monotonic())
            fresh = any(source.pending and source.asked_s >= began_s for source in waiting)
            if not fresh or monotonic() > began_s + (2 * RETRY_S if last else FETCH_S / 2):
                return
            sleep(0.002)

    def _wanted_from(self, source: Source, orphans: list[int]) -> list[int]:
        if source in self._hosts:
            return list(self._recorder.agents) if source.present is None else source.present
        # A killed agent's journal may be with whoever runs on its machine now.
        return list({*(source.present or ()), *orphans})

    @property
    def _orphans(self) -> list[int]:
        """The journals that the recording lacks some of, and that no answering source has."""
        shipped = {i for host in self._hosts for i in host.present or ()}
        shipped |= {
            i for lone in self._lone.values() if self._answers(lone) for i in lone.present or ()
        }
        unfinished = (i for i, agent in self._recorder.agents.items() if agent.position is not None)
        return [i for i in (*unfinished, *self._recorder.unmet) if i not in shipped]

    @staticmethod
    def _answers(source: Source) -> bool:
        return not source.problem and not (
            source.pending and monotonic() > source.asked_s + RETRY_S
        )

    def _read_registry(self) -> None:
        """Note each agent that a command has started, so that one with no journal is a gap."""
        if self._cluster is None or (stamp := self._cluster.stamp) in (0, self._registry_stamp):
            return
        self._registry_stamp = stamp
        members = Entry.load(self._cluster.name).members
        self._launched |= {(member.id, member.host, member.pid) for member in members}
        # The registry forgets an agent whose id is spawned again, and records may still name it.
        meta = self._recorder.recording.meta
        self._launched_addresses |= {*meta("addresses", []), *(m.address for m in members)}
        for host in self._hosts:
            host.gone = False  # a spawn makes the directory anew, if a power cut has taken it
        if self._own:
            launched = Counter(meta("launched", {})) | Counter(x[0] for x in self._launched)
            addresses = sorted(self._launched_addresses)
            self._recorder.writer.set_meta(launched=launched, addresses=addresses)

    def _find_lone_agents(self) -> None:
        agents = self._recorder.agents
        shipped = (agents[i] for host in self._hosts for i in host.present or () if i in agents)
        launched = self._launched_addresses | {agent.address for agent in shipped}
        for address in self._recorder.addresses - launched - self._lone.keys():
            self._lone[address] = LoneAgent(address, self._context, self._key)
        self._recorder.addresses.clear()
        running = {agent.address for agent in agents.values() if agent.position is not None}
        for address, source in list(self._lone.items()):
            awaited = address in running or address in self._seeds or source.present is None
            if address in launched or (source.problem and not awaited):
                self._lone.pop(address).close()

    def _report_problems(self) -> None:
        problems = {s.name: s.problem for s in self._sources if s.problem}
        if problems.keys() == self._complaints.keys():
            return
        for name in problems.keys() - self._complaints.keys():
            self._parent.log(f"warning: no rows come from {name}: {problems[name]}; trying on")
        for source in self._sources:
            if source.name in self._complaints and not source.problem:
                self._parent.log(f"rows come from {source.name} again")
        self._complaints = problems
        self._recorder.writer.set_meta(unreached=problems)

    def _all_ended(self) -> bool:
        """Say whether the run is over, as far as any source that can be reached will tell."""
        agents = self._recorder.agents
        if self._hosts and all(host.gone for host in self._hosts):
            return True
        if any(host.problem or host.present is None for host in self._hosts):
            return False
        if any(lone.present is None and not lone.problem for lone in self._lone.values()):
            return False
        shipped = (
            i for source in self._sources if not source.problem for i in source.present or ()
        )
        if any(i in agents and agents[i].position is not None for i in shipped):
            return False
        return self._finish_s < math.inf or any(
            ending_of(a.ending).ends_run for a in agents.values()
        )

    def _is_current(self, since_s: float) -> bool:
        """Say whether each source has shipped all that it had at a time, or has failed since."""
        return since_s < math.inf and all(
            s.gone
            or s.current_s >= since_s
            or (s.problem and not s.pending and s.asked_s >= since_s)
            or (isinstance(s, LoneAgent) and self._is_done_with(s))
            for s in self._sources
        )

    def _is_done_with(self, lone: LoneAgent) -> bool:
        positions = map(self._recorder.position, lone.present or ())
        ended = lone.present is not None and all(position is None for position in positions)
        return ended or not self._answers(lone)

    def _note_silent_agents(self) -> None:
        shipped = {i for s in self._sources if self._answers(s) for i in s.present or ()}
        for incarnation, agent in self._recorder.agents.items():
            if agent.ending is None and incarnation not in shipped and self._ended_s < math.inf:
                self._recorder.note_vanished(incarnation, "its journal cannot be reached")

    def _say_goodbye(self) -> None:
        """Tell the sources what is recorded, so that they need not keep it or wait."""
        for address, lone in list(self._lone.items()):
            if lone.pending:
                self._lone.pop(address).close()
        self._fetch(last=True)

    def _wait(self, seconds: float, signals: StopSignals | None) -> None:
        pipe = self._parent.pipe
        ready = select.select([x for x in (signals, pipe) if x], [], [], seconds)[0]
        if signals and signals in ready and signals.received():
            self.finish()
        for order in self._parent.orders() if pipe in ready else ():
            # With the launcher gone, the supervisors are still halting their agents.
            if order["kind"] in ("halt", "abandon"):
                self.finish(LAST_ROWS_S + HALT_GRACE_S * (order["kind"] == "abandon"))
