"""A running cluster: look at it, change it, stop it."""

import signal
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from lqmesh.cluster import control, registry
from lqmesh.cluster.control import Status
from lqmesh.cluster.crew import Crew
from lqmesh.cluster.registry import Entry, Member
from lqmesh.recording.writer import Writer
from lqmesh.scenario.problems import suggestion
from lqmesh_agent.config import AgentConfig, Neighbor
from lqmesh_agent.errors import InputError, RunError
from lqmesh_agent.keeper import HALT_GRACE_S, raise_descriptor_limit
from lqmesh_agent.sites import Site

CHANGE_S = 10.0
"""The time allowed for a change, besides the periods that it must wait for."""
MAX_DEAD_MEMBERS = 100


class Cluster:
    def __init__(self, entry: Entry) -> None:
        raise_descriptor_limit()
        self._entry = entry
        self._template = AgentConfig.from_plain(entry.template)

    def status(self) -> dict[str, Any]:
        entry = self._refresh()
        answers = self._survey()
        agents: dict[str, Status] = {}
        for member in entry.members:
            if member.address not in answers:
                unknown: Status = {
                    "period": None,
                    "state": None,
                    "neighbors": [],
                    "responding": False,
                }
                place = {"pid": member.pid, "host": member.host, "address": member.address}
                known = agents.get(member.id)
                if not (known and known["alive"]):
                    agents[member.id] = {"alive": self._lives(member), **unknown, **place}
        hosts = {member.address: member.host for member in entry.members}
        for answer in answers.values():
            if answer["joined"]:
                shown = ("pid", "period", "state", "neighbors", "address", "gain", "counts")
                agents[answer["id"]] = {"alive": True, "responding": True} | {
                    k: answer[k] for k in shown
                }
                agents[answer["id"]]["host"] = hosts.get(answer["address"], "started by hand")
        order = dict.fromkeys([*(member.id for member in entry.members), *agents])
        observing = entry.observer_pid is not None and entry.home.holds(entry.observer_pid)
        return {
            "cluster": entry.name,
            "agents": {agent_id: agents[agent_id] for agent_id in order if agent_id in agents},
            "observer": {"pid": entry.observer_pid} if observing else None,
            "recording": entry.recording,
            "log": entry.log,
        }

    def kill(self, agent_id: str) -> None:
        address = self._address(agent_id)
        member = self._member_at(address)
        if member is None:
            control.ask([address], "kill", patience_s=0.5)
        else:
            self._site(member).kill(member.pid)
        self._await(f"agent {agent_id!r} is still alive", lambda: self._has_ended(address))

    def leave(self, agent_id: str) -> None:
        address = self._address(agent_id)
        self._command(agent_id, address, "leave")
        self._await(f"agent {agent_id!r} has not left", lambda: self._has_ended(address))

    def link(self, one: str, other: str) -> None:
        self._rewire("link", one, other)

    def unlink(self, one: str, other: str) -> None:
        self._rewire("unlink", one, other)

    def spawn(
        self, agent_id: str, state: Sequence[float], neighbors: Iterable[str], **weights: Any
    ) -> int:
        """Start an agent, and return its process id once it has linked with its neighbors."""
        if len(state) != len(self._template.state):
            raise InputError(
                f"the state has {len(state)} coordinate(s), but this cluster's have "
                f"{len(self._template.state)}"
            )
        with registry.locked(self._entry.home.path):
            entry = self._refresh()
            if self._locate(agent_id, crawl=True) is not None:
                raise InputError(
                    f"agent {agent_id!r} is alive in {entry.name!r}; choose another id"
                )
            links = tuple(Neighbor(self._address(name)) for name in dict.fromkeys(neighbors))
            config = replace(
                self._template, id=agent_id, state=tuple(state), neighbors=links, **weights
            )
            member = self._launch(config, next(iter(entry.hosts)))
            dead = [m for m in entry.members if m.id == agent_id or not self._lives(m)]
            forgotten = {m for m in dead if m.id == agent_id and not self._lives(m)}
            forgotten.update(m for m in dead[:-MAX_DEAD_MEMBERS] if not self._lives(m))
            entry.members = [*(m for m in entry.members if m not in forgotten), member]
            entry.save()

        def linked() -> bool:
            answer = self._ask([member.address], "status").get(member.address)
            return not self._lives(member) or bool(
                answer and answer["joined"] and not answer["pending"]
            )

        self._await(f"agent {agent_id!r} runs, but has not yet joined", linked)
        return member.pid

    def down(self) -> None:
        entry = self._refresh()
        self._ask([member.address for member in entry.members if self._lives(member)], "halt")
        for site in entry.sites:
            site.clear(HALT_GRACE_S)
        if entry.observer_pid is not None:
            entry.home.kill(entry.observer_pid, signal.SIGTERM)
        entry.home.clear(grace_s=CHANGE_S)
        if entry.recording:
            Writer.seal(entry.recording)

    def _launch(self, config: AgentConfig, host: str) -> Member:
        with open(self._entry.log or self._entry.home.path / "log", "ab") as log:
            crew = Crew(lambda line: None, log, lambda: False)
            try:
                crew.open({host: self._entry.hosts[host]})
                [member] = crew.fork([(config.id, host)])
                crew.configure(member, replace(config, address=member.address))
                crew.await_ready(CHANGE_S)
                crew.go(lead_s=0.0)
                crew.detach()
            except BaseException:
                crew.abandon()
                raise
        return member

    def _rewire(self, verb: str, one: str, other: str) -> None:
        if one == other:
            raise InputError(f"{verb} needs two different agents")
        addresses = {name: self._address(name) for name in (one, other)}

        def ends_linked() -> list[bool]:
            answers = self._ask(addresses.values(), "status").values()
            return [not {one, other}.isdisjoint(answer["neighbors"]) for answer in answers]

        for name, peer in (one, other), (other, one):
            self._command(name, addresses[name], verb, addresses[peer])
        wanted = [verb == "link"] * 2
        self._await(f"{one!r} and {other!r} are not yet {verb}ed", lambda: ends_linked() == wanted)

    def _command(self, agent_id: str, address: str, verb: str, argument: Any = None) -> None:
        if not self._ask([address], verb, argument) and not self._has_ended(address):
            raise RunError(f"agent {agent_id!r} does not answer; it may be paused or cut off")

    def _await(self, complaint: str, done: Callable[[], bool]) -> None:
        seconds = CHANGE_S + 4 * self._template.timing.wall_period_s
        deadline_s = time.monotonic() + seconds
        while not done():
            if time.monotonic() > deadline_s:
                raise RunError(f"{complaint} after {seconds:g} s; see `lqmesh status`")
            time.sleep(0.01)

    # Finding agents

    def _refresh(self) -> Entry:
        self._entry = Entry.load(self._entry.name)
        if not self._entry.template:
            raise InputError(f"the cluster {self._entry.name!r} is not running")
        return self._entry

    def _site(self, member: Member) -> Site:
        return Site(self._entry.hosts[member.host]["site"])

    def _lives(self, member: Member) -> bool:
        return self._site(member).holds(member.pid)

    def _member_at(self, address: str) -> Member | None:
        return next((m for m in reversed(self._entry.members) if m.address == address), None)

    def _has_ended(self, address: str) -> bool:
        member = self._member_at(address)
        return not self._lives(member) if member else not self._ask([address], "status")

    def _ask(self, addresses: Iterable[str], verb: str, argument: Any = None) -> dict[str, Status]:
        members = {member.address: member for member in self._entry.members}
        return control.ask(
            addresses,
            verb,
            argument,
            patience_s=1.0,
            expected=lambda address: address not in members or self._lives(members[address]),
        )

    def _survey(self) -> dict[str, Status]:
        """Ask every agent for its status, and those too that only their neighbors know of."""
        answers: dict[str, Status] = {}
        asked = {member.address for member in self._entry.members if not self._lives(member)}
        unasked = {member.address for member in self._entry.members if self._lives(member)}
        while unasked:
            answers |= self._ask(unasked, "status")
            asked |= unasked
            unasked = {a for answer in answers.values() for a in answer["addresses"]} - asked
        return answers

    def _locate(self, agent_id: str, crawl: bool = False) -> str | None:
        holders = [m.address for m in self._entry.members if m.id == agent_id and self._lives(m)]
        if len(holders) == 1 and not crawl:
            return holders[0]
        answers = self._survey()
        # A scripted newcomer is a process from the start, but holds its id only once it joins.
        joined = [
            a for a, answer in answers.items() if answer["id"] == agent_id and answer["joined"]
        ]
        return next(iter(joined + holders), None)

    def _address(self, agent_id: str) -> str:
        members = self._refresh().members
        if (address := self._locate(agent_id)) is None:
            alive = [member.id for member in members if self._lives(member)]
            hint = suggestion(agent_id, alive, "live agents") if alive else "none is alive"
            raise InputError(f"there is no live agent {agent_id!r} in {self._entry.name!r}; {hint}")
        return address
