"""The agents of a simulation that step one by one, by the same code as in their own processes.

Those are leaders, users' laws, and all under `[safety]`. A user's law or a crowd may magnify
round-off, so their numbers must be those of a run down to the last bit.
"""

from collections import defaultdict
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from lqmesh.scenario.plan import newcomer_template
from lqmesh.scenario.scenario import Scenario
from lqmesh.scenario.timeline import Change
from lqmesh.simulation.links import Links
from lqmesh_agent.control.closed_loop import closed_loop_of
from lqmesh_agent.control.hearing import Contact
from lqmesh_agent.dynamics.simulated import SimulatedDynamics
from lqmesh_agent.errors import PlantFailure
from lqmesh_agent.messages.rows import pack_numbers
from lqmesh_agent.messages.wire import LawNotes
from lqmesh_agent.model import Model

if TYPE_CHECKING:
    from lqmesh_agent.control.safety import Guard


class Individuals:
    """Agents are known by their lives' numbers in the timeline."""

    def __init__(
        self, scenario: Scenario, models: list[Model], failures: dict[int, PlantFailure]
    ) -> None:
        """Whoever fails is added to `failures`."""
        lives, template = scenario.timeline.lives, newcomer_template(scenario, "")
        self.agents = {
            i: SimulatedDynamics(
                replace(
                    template,
                    id=lives[i].id,
                    state=lives[i].state,
                    model=model,
                    channel=scenario.channel_of(lives[i].id),
                )
            )
            for i, model in enumerate(models)
            if model.waypoints or model.has_own_law or model.safe_distance
        }
        self.living: dict[int, SimulatedDynamics] = {}
        self.samples: dict[int, Any] = {}
        """What each has published at the present boundary."""
        self.notes: list[tuple[int, LawNotes]] | None = None
        """If a caller puts a list here, it gets what the laws have sent and logged."""
        self.silences = 0
        self._ids, self._failures = [life.id for life in lives], failures
        self._last_contacts: dict[int, list[Contact]] = {}
        guarded = [own for own in self.agents.values() if own.guard]
        self._guard: Guard | None = guarded[0].guard if guarded else None
        for own in guarded:
            own.guard = self._guard  # one for all, which works on arrays

    @property
    def blocked(self) -> list[str]:
        return [self._ids[i] for i, own in self.living.items() if own.blocked]

    def rewire(self, change: Change, links: Links) -> None:
        self._change = change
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
            self.samples[i] = sample = own.sample(k, len(self._contacts[i]))
            if own.sends and not last:
                listeners = own.count_listeners(self._foreseen(k, i))
                try:
                    self.samples[i], message = own.send(sample, listeners)
                except PlantFailure as failure:
                    self._failures[i] = failure
                    continue
                self.silences += message is None
                if self.notes is not None:
                    self.notes.append((i, LawNotes(k, listeners, pack_numbers(message), {})))

    def _foreseen(self, k: int, life: int) -> list[Contact]:
        """As `ActiveLinks.foreseen`: a neighbor's end, and healing, count from the next step on."""
        now, change = self._contacts[life], self._change
        if change.step != k:
            return now
        causes = {
            (kind, d.get("cause"), d.get("peer")) for i, kind, d in change.events if i == life
        }
        ended = [
            c for c in self._last_contacts.get(life, []) if not change.alive[c.incarnation - 1]
        ]
        kept = [c for c in now if ("linked", "healed", c.id) not in causes]
        return kept + [c for c in ended if ("unlinked", "script", c.id) not in causes]

    def step(self, k: int, others: dict[int, list[float]]) -> dict[int, list[float]]:
        """Step on, given the samples of all other agents, and return the references to record."""
        sample_of, contacts = (others | self.samples).__getitem__, self._contacts
        references, recorded, self._last_contacts = {}, {}, contacts
        for i, own in self.living.items():
            try:
                references[i] = own.choose(list(map(sample_of, self._sources[i])), contacts[i])
            except PlantFailure as failure:
                self._failures[i] = failure
        if self._guard:
            self._make_safe(self._guard, k, references)
        for i, own in self.living.items():
            try:
                if i in references:
                    recorded[i] = own.follow(references[i])
            except PlantFailure as failure:
                self._failures[i] = failure
            if own.logs:
                if self.notes is not None:
                    self.notes.append((i, LawNotes(k, None, None, dict(own.logs))))
                own.logs.clear()
        return recorded

    def _make_safe(self, guard: "Guard", k: int, references: dict[int, list[float]]) -> None:
        positions = {self._ids[i]: own.x for i, own in self.living.items()}
        guard.look(k, positions, list(positions))
        for model, members in self._guarded:
            if members := [i for i in members if i in references]:
                names, wishes = [self._ids[i] for i in members], [references[i] for i in members]
                references.update(zip(members, guard.references(model, names, wishes), strict=True))
