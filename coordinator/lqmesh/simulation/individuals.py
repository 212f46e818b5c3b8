"""The agents of a simulation that step one by one, by the same code as in their own processes.

Those are leaders, users' laws behind a channel, and every agent if `[safety]` is set. Avoidance
or a law may amplify round-off, and this way their numbers are those of a run to the last bit.
"""

from collections import defaultdict
from typing import TYPE_CHECKING, Any

from lqmesh.scenario.timeline import Change
from lqmesh.simulation.links import Links
from lqmesh.simulation.outcomes import Outcomes
from lqmesh_agent.config import AgentConfig
from lqmesh_agent.control.closed_loop import closed_loop_of
from lqmesh_agent.dynamics.simulated import SimulatedDynamics, simulated_dynamics
from lqmesh_agent.errors import PlantFailure

if TYPE_CHECKING:
    from lqmesh_agent.control.safety import Guard


class Individuals:
    """Agents are known by their index in `timeline.lives`."""

    def __init__(self, configs: dict[int, AgentConfig], outcomes: Outcomes) -> None:
        self.agents = {i: simulated_dynamics(config) for i, config in configs.items()}
        self.living: dict[int, SimulatedDynamics] = {}
        self._ids = {i: config.id for i, config in configs.items()}
        self._outcomes = outcomes
        self._samples: dict[int, Any] = {}
        """What each has published at the present boundary."""
        guarded = [own for own in self.agents.values() if own.guard]
        self._guard: Guard | None = guarded[0].guard if guarded else None
        for own in guarded:
            own.guard = self._guard  # one for all, which works on arrays

    @property
    def blocked(self) -> list[str]:
        return [self._ids[i] for i, own in self.living.items() if own.blocked]

    def rewire(self, change: Change, links: Links) -> None:
        self._links = links
        self.living = {i: own for i, own in self.agents.items() if change.alive[i]}
        self._contacts = {i: links.contacts(i) for i in self.living}
        self._sources = {i: [c.incarnation - 1 for c in own] for i, own in self._contacts.items()}
        if self._guard:
            for _, kind, detail in change.events:
                self._guard.note(change.step, kind, detail)
        alike = defaultdict(list)
        for i, own in self.living.items():
            if own.guard and not own.model.has_inner_law:
                alike[closed_loop_of(own.model)].append(i)
        self._guarded = [(loop.model, members) for loop, members in alike.items()]

    def send(self, k: int, *, last: bool) -> None:
        """Fix the states at boundary k, and have the laws send."""
        for i, own in self.living.items():
            self._samples[i] = sample = own.sample(k, len(self._contacts[i]))
            if own.sends and not last:
                listeners = own.count_listeners(self._links.foreseen(k, i))
                try:
                    self._samples[i], message = own.send(sample, listeners)
                except PlantFailure as failure:
                    self._outcomes.failures[i] = failure
                    continue
                self._outcomes.sent(i, k, listeners, message)

    def step(self, k: int, others: dict[int, list[float]]) -> dict[int, list[float]]:
        """Step on, given the samples of all other agents, and return the references to record."""
        sample_of, contacts = (others | self._samples).__getitem__, self._contacts
        references, recorded = {}, {}
        for i, own in self.living.items():
            try:
                references[i] = own.choose(list(map(sample_of, self._sources[i])), contacts[i])
            except PlantFailure as failure:
                self._outcomes.failures[i] = failure
        if self._guard:
            self._make_safe(self._guard, k, references)
        for i, own in self.living.items():
            try:
                if i in references:
                    recorded[i] = own.follow(references[i])
            except PlantFailure as failure:
                self._outcomes.failures[i] = failure
            if own.logs:
                self._outcomes.take_logs(i, k, own.logs)
        return recorded

    def _make_safe(self, guard: "Guard", k: int, references: dict[int, list[float]]) -> None:
        positions = {self._ids[i]: own.x for i, own in self.living.items()}
        guard.look(k, positions, list(positions))
        for model, members in self._guarded:
            if members := [i for i in members if i in references]:
                names, wishes = [self._ids[i] for i in members], [references[i] for i in members]
                references.update(zip(members, guard.references(model, names, wishes), strict=True))
