"""Find the agents of a running cluster: who lives, who answers, and at which address."""

from collections.abc import Container, Iterable
from typing import Any

from lqmesh.cluster import commands
from lqmesh.cluster.commands import Status
from lqmesh.hosts.registry import Entry, Member
from lqmesh.util.wording import suggestion
from lqmesh_agent.errors import InputError
from lqmesh_agent.process import scheduling
from lqmesh_agent.protocol import waiting
from lqmesh_agent.transport.keys import Key

PATIENCE_S = 1.0 + waiting.LONGEST_S
"""A lockstep agent reads commands only between its waits for samples."""
SHOWN = ("pid", "period", "state", "neighbors", "hears", "address", "gain", "offset", "counts")


class Discovery:
    def __init__(self, entry: Entry, key: Key | None, seeds: Iterable[str] = ()) -> None:
        self.entry = entry
        self._key = key
        self._seeds = set(seeds)
        self._members = {member.address: member for member in entry.members}

    def member_at(self, address: str) -> Member | None:
        return self._members.get(address)

    def has_ended(self, address: str) -> bool:
        member = self.member_at(address)
        return not (self.entry.living([member]) if member else self.ask([address], "status"))

    def ask(self, addresses: Iterable[str], verb: str, argument: Any = None) -> dict[str, Status]:
        def expected(unanswered: set[str]) -> set[str]:
            members = [self._members[a] for a in unanswered if a in self._members]
            local = [member for member in members if not self.entry.hosts[member.host].remote]
            return unanswered - {m.address for m in set(local) - self.entry.living(local)}

        patience_s = PATIENCE_S + scheduling.queueing_delay_s()
        return commands.ask(
            addresses, verb, argument, key=self._key, patience_s=patience_s, expected=expected
        )

    def survey(self, ids: Container[str] = ()) -> dict[str, Status]:
        """Ask every agent for its status, and those too that only their neighbors know of.

        With `ids`, leave out the agents that cannot lead to a holder of one of them.
        """
        members = self.entry.members
        if ids and self.entry.lists_all_agents:
            members = [member for member in members if member.id in ids]
        answers: dict[str, Status] = {}
        unasked = self._seeds | {member.address for member in self.entry.living(members)}
        asked = set(self._members)
        while unasked:
            answers |= self.ask(unasked, "status")
            asked |= unasked | set(answers)
            unasked = {a for answer in answers.values() for a in answer["addresses"]} - asked
        run = self.entry.template.get("run", "")
        return {a: answer for a, answer in answers.items() if not run or answer["run"] in (run, "")}

    def agents(self) -> dict[str, Status]:
        answers = self.survey()
        silent = [member for member in self.entry.members if member.address not in answers]
        living = self.entry.living(silent)
        agents: dict[str, Status] = {}
        for member in sorted(silent, key=living.__contains__):
            agents[member.id] = {
                "alive": member in living,
                "responding": False,
                "host": member.host,
                **dict.fromkeys(SHOWN),
                "pid": member.pid,
                "address": member.address or None,
                "neighbors": [],
            }
        for address, answer in answers.items():
            if answer["joined"]:
                host = self._members[address].host if address in self._members else answer["host"]
                shown = {name: answer.get(name) for name in SHOWN}
                agents[answer["id"]] = {"alive": True, "responding": True, "host": host, **shown}
        order = dict.fromkeys([*(member.id for member in self.entry.members), *sorted(agents)])
        return {agent_id: agents[agent_id] for agent_id in order if agent_id in agents}

    def locate(self, agent_id: str, surveyed: dict[str, Status] | None = None) -> str | None:
        """Return the address of an id's holder, from a survey if the registry leaves any doubt."""
        holders = [
            m.address
            for m in self.entry.living([m for m in self.entry.members if m.id == agent_id])
        ]
        if len(holders) == 1:
            return holders[0]
        # A scripted newcomer is a process from the start, but holds its id only once it joins.
        joined = [
            a
            for a, answer in (self.survey() if surveyed is None else surveyed).items()
            if answer["id"] == agent_id and answer["joined"]
        ]
        return next(iter(joined + holders), None)

    def address(self, agent_id: str, surveyed: dict[str, Status] | None = None) -> str:
        if (address := self.locate(agent_id, surveyed)) is None:
            alive = [name for name, agent in self.agents().items() if agent["alive"]]
            hint = suggestion(agent_id, alive, "live agents") if alive else "none is alive"
            raise InputError(f"there is no live agent {agent_id!r} in {self.entry.name!r}; {hint}")
        return address
