"""A checked scenario, with every file read and every random choice made."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from lqmesh.arrays import Floats
from lqmesh.scenario import schema
from lqmesh.scenario.network import Network
from lqmesh.scenario.timeline import Timeline, boundary, play


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str
    control: schema.Control
    run: schema.Run
    network: Network
    states: Floats
    agents: dict[str, schema.Agent]
    events: list[schema.Event]
    faults: schema.Faults | None
    hosts: dict[str, schema.Host]
    warnings: list[str] = field(default_factory=list)

    @property
    def periods(self) -> int | None:
        duration = self.run.duration
        return None if duration is None else boundary(duration, self.control.period)

    @property
    def speed(self) -> float | None:
        """Model seconds per wall second; None is lockstep."""
        return None if self.run.speed == "max" else self.run.speed

    @cached_property
    def timeline(self) -> Timeline:
        return play(self.network, self.states, self.events, self.control.period, self.run.heal)

    def weights(self, agent_id: str) -> tuple[float, float, float]:
        """Return an agent's q, r and alpha."""
        own, shared = self.agents.get(agent_id), self.control
        if own is None:
            return shared.q, shared.r, shared.alpha
        return own.q or shared.q, own.r or shared.r, own.alpha or shared.alpha

    def resolved(self) -> dict[str, Any]:
        """Return the tables of a scenario file that means the same and needs no other file."""
        ids = self.network.ids

        def given(table: schema.Table) -> dict[str, Any]:
            return table.model_dump(exclude_unset=True, exclude_none=True, warnings=False)

        tables = {
            "control": self.control.model_dump(),
            "run": self.run.model_dump(exclude_none=True, warnings=False),
            "graph": {
                "nodes": ids,
                "edges": [[ids[a], ids[b]] for a, b in self.network.edges.tolist()],
            },
            "states": {"values": self.states.tolist()},
            "agents": {agent_id: given(agent) for agent_id, agent in self.agents.items()},
            "hosts": {name: given(host) for name, host in self.hosts.items()},
            "events": [given(event) for event in self.events],
        }
        return tables | ({"faults": given(self.faults)} if self.faults else {})
