"""A running cluster: look at it, change it, stop it."""

import signal
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeVar

from lqmesh.cluster import control, registry
from lqmesh.cluster.crew import Crew
from lqmesh.cluster.hosts import Host
from lqmesh.cluster.reachability import survey_routes
from lqmesh.cluster.registry import Entry, Member
from lqmesh.cluster.roll import Roll
from lqmesh.recording.writer import Writer
from lqmesh.scenario import schema
from lqmesh.scenario.characters import build_model, merged
from lqmesh.scenario.loading import plain_data
from lqmesh.scenario.problems import validate
from lqmesh.wording import suggestion
from lqmesh_agent import keys
from lqmesh_agent.channel import Message
from lqmesh_agent.config import AgentConfig, Neighbor
from lqmesh_agent.errors import InputError, LqmeshError, RunError
from lqmesh_agent.sites import HALT_GRACE_S, Site, raise_descriptor_limit

_T = TypeVar("_T")
CHANGE_S = 10.0
"""The time allowed for a change, besides the periods that it must wait for."""
MAX_DEAD_MEMBERS = 100

Id = str | int


def _id(value: Id) -> str:
    return _checked(f"the id {value!r}", schema.as_id, value)


def _checked(what: str, check: Callable[[Any], _T], value: Any) -> _T:
    try:
        return check(plain_data(value))
    except ValueError as error:
        raise InputError(f"{what} {error}") from None


class Cluster:
    """A cluster that a launcher registered, or one found from the address of any agent."""

    def __init__(
        self, entry: Entry, *, address: str | None = None, key: keys.Key | None = None
    ) -> None:
        raise_descriptor_limit()
        self._entry = entry
        self._seeds = [address] if address else []
        self._key = key or entry.key(keys.OPERATOR)
        if address:
            control.require_answer(address, self._key)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._seeds or Entry.load(self.name).template:
            self.down()

    @property
    def name(self) -> str:
        return self._entry.name

    @property
    def recording(self) -> str | None:
        return self._entry.recording

    def status(self) -> dict[str, Any]:
        agents, entry = self._roll().agents(), self._entry
        observing = entry.observer_pid is not None and entry.home.holds(entry.observer_pid)
        return {
            "cluster": entry.name,
            "agents": agents,
            "observer": {"pid": entry.observer_pid} if observing else None,
            "recording": entry.recording,
            "log": entry.log,
            "keys": str(entry.home.path) if entry.secure else None,
        }

    def kill(self, agent_id: Id) -> None:
        roll = self._roll()
        address = roll.address(agent_id := _id(agent_id))
        member = roll.member_at(address)
        host = self._entry.hosts[member.host] if member else None
        if member and host and not host.remote:
            Site(str(host.site)).kill(member.pid)
        elif not roll.ask([address], "kill") and member and host:
            self._visit(host, "kill", pid=member.pid)  # a stopped process obeys no command
        self._await(f"agent {agent_id!r} is still alive", lambda: roll.has_ended(address))

    def leave(self, agent_id: Id) -> None:
        roll = self._roll()
        address = self._command(roll, agent_id, "leave")["address"]
        self._await(f"agent {agent_id!r} has not left", lambda: roll.has_ended(address))

    def link(self, one: Id, other: Id) -> None:
        self._rewire("link", _id(one), _id(other))

    def unlink(self, one: Id, other: Id) -> None:
        self._rewire("unlink", _id(one), _id(other))

    def tune(self, agent_id: Id, **weights: Any) -> dict[str, Any]:
        """Give an agent new weights, and return the gains that it has worked out from them."""
        given = validate(schema.Weights, plain_data(weights)).given_weights()
        if not given:
            raise InputError("give at least one of q, r, alpha, Q and R")
        answer = self._command(self._roll(), agent_id, "tune", given)
        if answer.get("complaint"):
            raise InputError(f"agent {agent_id!r} keeps its weights: {answer['complaint']}")
        return {name: answer[name] for name in ("gain", "K1", "K2") if name in answer}

    def spawn(
        self,
        agent_id: Id,
        state: Any,
        neighbors: Iterable[Id] = (),
        host: str | None = None,
        **own: Any,
    ) -> int:
        """Start an agent, and return its process id once it has linked with its neighbors."""
        if self._seeds:
            raise InputError("this cluster has no launcher; start the newcomer with `lqmesh agent`")
        agent_id, state = _id(agent_id), _checked("the state", schema.as_state, state)
        entry = self._roll().entry
        template = AgentConfig.from_plain(entry.template)
        if len(state) != len(template.state):
            sizes = f"{len(state)} coordinate(s), but this cluster's have {len(template.state)}"
            raise InputError(f"the state has {sizes}")
        given = merged(entry.character, validate(schema.Character, plain_data(own)).given())
        model = build_model(given, tuple(state), 0.0, Path(entry.folder), "")
        with registry.locked(self._entry.home.path):
            roll = self._roll()
            if roll.locate(agent_id, thoroughly=True) is not None:
                raise InputError(f"agent {agent_id!r} is alive in {self.name!r}; choose another id")
            addresses = [roll.address(name) for name in dict.fromkeys(map(_id, neighbors))]
            beside = [member for member in map(roll.member_at, addresses) if member]
            config = replace(template, id=agent_id, state=tuple(state), model=model)
            config = replace(config, neighbors=tuple(map(Neighbor, addresses)))
            member = self._launch(config, self._host(host, beside), beside)
            self._enrol(member)

        def joined() -> bool:
            answer = roll.ask([member.address], "status").get(member.address)
            return (
                answer["joined"] and not answer["pending"]
                if answer
                else not self._entry.living([member])
            )

        self._await(f"agent {agent_id!r} runs, but has not yet joined", joined)
        return member.pid

    def down(self) -> None:
        roll, entry = self._roll(), self._entry
        with ThreadPoolExecutor(32) as pool, ExitStack() as cleanup:
            # A visitor keeps its host's directory, and the log in it, past the agents' end.
            crews = {host.name: Crew() for host in entry.hosts.values() if host.remote}
            for crew in crews.values():
                cleanup.callback(crew.abandon)
            problems = dict(zip(crews, pool.map(self._enter, crews, crews.values()), strict=True))
            roll.ask([*self._seeds, *(member.address for member in entry.living())], "halt")
            for site in entry.sites:
                site.clear(HALT_GRACE_S)
            entered = [name for name in crews if problems[name] is None]
            list(pool.map(self._clear, entered, [crews[name] for name in entered]))
        if self._seeds:
            return
        # A lost Dask worker has taken its agents along.
        unreached = [p for name, p in problems.items() if p and not entry.hosts[name].worker]
        if entry.foreground and entry.home.occupied:
            return  # its launcher ends the rest
        for pid in entry.home.alive():  # the observer, and a page's server
            entry.home.kill(pid, signal.SIGTERM)
        entry.home.wait(CHANGE_S)
        if not unreached:
            entry.home.clear(grace_s=0)
        if entry.recording:
            Writer.seal(entry.recording)
        if unreached:
            raise RunError(f"{unreached[0]}. Agents may be left there; run `lqmesh down` again")

    def _enter(self, name: str, crew: Crew) -> str | None:
        """Start a keeper on a remote host, or say why that failed."""
        try:
            crew.open([self._entry.hosts[name]])
        except LqmeshError as error:
            return str(error)
        return None

    def _clear(self, name: str, crew: Crew) -> None:
        log = crew.request("clear", {name: {"grace_s": HALT_GRACE_S}})[name]["log"]
        if log and self._entry.log:
            with open(self._entry.log, "ab") as file:
                file.write(f"--- host {name} ---\n".encode() + log)

    def _visit(self, host: Host, kind: str, **fields: Any) -> Message:
        """Have a keeper on a remote host do one thing."""
        crew = Crew()
        try:
            crew.open([host])
            return crew.request(kind, {host.name: fields})[host.name]
        finally:
            crew.abandon()

    def _host(self, name: str | None, beside: list[Member]) -> Host:
        hosts = self._entry.hosts
        if name is not None and name not in hosts:
            raise InputError(f"there is no host {name!r}; {suggestion(name, hosts, 'hosts')}")
        return hosts[name or (beside[0].host if beside else next(iter(hosts)))]

    def _launch(self, config: AgentConfig, host: Host, neighbors: list[Member]) -> Member:
        entry = self._entry
        with open(entry.log or entry.home.path / "log", "ab") as log:
            crew = Crew(log=log)
            try:
                crew.open([host], entry.key(keys.AGENT), leave_results=entry.foreground)
                [member] = crew.fork([(config.id, host.name)], [config.model])
                for route in survey_routes(crew.request, [(host.name, n) for n in neighbors]):
                    if route.problem:
                        raise RunError(route.complaint)
                crew.configure(member, replace(config, address=member.address))
                crew.await_ready(CHANGE_S)
                crew.go(lead_s=0.0)
                crew.detach()
            except BaseException:
                crew.abandon()
                raise
        return member

    def _enrol(self, newcomer: Member) -> None:
        entry = self._entry
        # The newcomer's port was free, so whoever had it is dead.
        members = [
            m._replace(address="") if m.address == newcomer.address else m for m in entry.members
        ]
        living = entry.living(members)
        dead = [member for member in members if member not in living]
        forgotten = {*dead[:-MAX_DEAD_MEMBERS], *(m for m in dead if m.id == newcomer.id)}
        entry.members = [*(member for member in members if member not in forgotten), newcomer]
        entry.save()

    def _rewire(self, verb: str, one: str, other: str) -> None:
        if one == other:
            raise InputError(f"{verb} needs two different agents")
        roll = self._roll()
        addresses = {name: roll.address(name) for name in (one, other)}

        def ends_linked() -> list[bool]:
            answers = roll.ask(addresses.values(), "status").values()
            return [not {one, other}.isdisjoint(answer["neighbors"]) for answer in answers]

        for name, peer in (one, other), (other, one):
            self._command(roll, name, verb, addresses[peer])
        wanted = [verb == "link"] * 2
        self._await(f"{one!r} and {other!r} are not yet {verb}ed", lambda: ends_linked() == wanted)

    def _command(self, roll: Roll, agent_id: Id, verb: str, argument: Any = None) -> Message:
        address = roll.address(_id(agent_id))
        answers = roll.ask([address], verb, argument)
        if not answers and not roll.has_ended(address):
            raise RunError(f"agent {agent_id!r} does not answer; it may be paused or cut off")
        return next(iter(answers.values()), {"address": address})

    def _await(self, complaint: str, done: Callable[[], bool]) -> None:
        timing = self._entry.template.get("timing", {})
        seconds = CHANGE_S + (4 * timing["period"] / timing["speed"] if timing.get("speed") else 0)
        deadline_s = time.monotonic() + seconds
        while not done():
            if time.monotonic() > deadline_s:
                raise RunError(f"{complaint} after {seconds:g} s; see `lqmesh status`")
            time.sleep(0.01)

    def _roll(self) -> Roll:
        """Read the entry anew, since another command may have changed it."""
        if not self._seeds:
            entry = Entry.load(self.name)
            if not entry.template:
                raise InputError(f"the cluster {self.name!r} is not running")
            self._entry = entry
        return Roll(self._entry, self._key, self._seeds)
