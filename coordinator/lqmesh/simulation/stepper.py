"""One step of the whole network, on arrays, in the stages of `lqmesh_agent.dynamics.controlled`."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lqmesh.network import averaging
from lqmesh.network.centralized import CentralizedLoop
from lqmesh.network.graph import Arcs
from lqmesh.scenario.plan import newcomer_template
from lqmesh.scenario.scenario import Scenario
from lqmesh.scenario.timeline import Change
from lqmesh.simulation.links import Links
from lqmesh_agent.arrays import Floats
from lqmesh_agent.control.closed_loop import closed_loop_of
from lqmesh_agent.control.hearing import Contact, wrong_length
from lqmesh_agent.dynamics.interface import DIVERGENCE, Diverged
from lqmesh_agent.dynamics.simulated import SimulatedDynamics
from lqmesh_agent.errors import PlantFailure
from lqmesh_agent.messages.rows import pack_numbers
from lqmesh_agent.messages.wire import LawNotes
from lqmesh_agent.model import Model


class StepRows(NamedTuple):
    """One boundary of every life, alive or not."""

    states: Floats
    references: Floats
    extras: Floats


class Stepper:
    """Agents with a formula move in groups. Leaders, unicycles, users' laws and guarded agents
    move one by one, by the same code as in their own processes."""

    def __init__(self, scenario: Scenario) -> None:
        lives, self._period = scenario.timeline.lives, scenario.control.period
        simulated = {m: replace(m, driver=None, driver_options="{}") for m in set(scenario.models)}
        self.models = [simulated[model] for model in scenario.models]
        self.states = np.array([life.state for life in lives])
        size = self.states.shape[1]
        self.offsets = np.array([model.offset or (0.0,) * size for model in self.models])
        self.failures: dict[int, PlantFailure] = {}
        self.notes: list[tuple[int, LawNotes]] = []
        """What the laws have sent and logged, by life, for the caller to take."""
        self.silences = 0
        template = newcomer_template(scenario, "")
        shared = Model(
            averaging=template.model.averaging, safe_distance=template.model.safe_distance
        )
        self._layout = replace(template, model=shared).layout
        self._previous_degrees = np.full(len(lives), np.nan)
        self._individuals = {
            i: SimulatedDynamics(
                replace(
                    template,
                    id=lives[i].id,
                    state=lives[i].state,
                    model=model,
                    channel=scenario.channel_of(lives[i].id),
                )
            )
            for i, model in enumerate(self.models)
            if model.waypoints
            or model.has_own_law
            or model.kind == "unicycle"
            or model.safe_distance
        }
        for i, dynamics in self._individuals.items():
            self.models[i] = dynamics.model
        self._extra_size = max(model.layout(size).extra_size for model in set(self.models))
        self._senders = {i for i, dynamics in self._individuals.items() if dynamics.sends}
        self.links = Links(scenario, self._senders)
        self._ids = [life.id for life in lives]
        self._messages: dict[int, list[float]] = {}
        self._last_contacts: dict[int, list[Contact]] = {}

    def tune(self, life: int, weights: dict[str, object]) -> None:
        self.models[life] = self.models[life].tuned(weights)
        if life in self._individuals:
            self._individuals[life].tune(weights)

    @property
    def blocked(self) -> list[str]:
        return [
            self._ids[i] for i, own in self._individuals.items() if self.alive[i] and own.blocked
        ]

    def rewire(self, change: Change) -> None:
        self.alive = alive = change.alive
        self.links.rewire(change)
        self._change = change
        for life, kind, detail in change.events:
            if life in self._individuals:
                self._individuals[life].note(change.step, kind, detail)
        # Agents mostly share one model object, and grouping by identity spares hashing each.
        by_identity: dict[int, list[int]] = defaultdict(list)
        for i in np.flatnonzero(alive).tolist():
            if i not in self._individuals:
                by_identity[id(self.models[i])].append(i)
        groups: dict[Model, list[int]] = defaultdict(list)
        for members in by_identity.values():
            groups[replace(self.models[members[0]], offset=())] += members
        self._groups = [(model, np.array(members)) for model, members in groups.items()]

    def send(self, k: int, *, last: bool) -> None:
        """Fix the individual agents' states at boundary k, and have their laws send."""
        for i, dynamics in self._individuals.items():
            if not self.alive[i]:
                continue
            sample = dynamics.sample(k, int(self.links.arcs.degrees[i]))
            self.states[i] = dynamics.x
            if dynamics.sends and not last:
                listeners = dynamics.count_listeners(self._foreseen(k, i))
                try:
                    whole, message = dynamics.send(sample, listeners)
                except PlantFailure as failure:
                    self.failures[i] = failure
                    continue
                self._messages[i], self.silences = (
                    whole[self._layout.sample_size :],
                    self.silences + (message is None),
                )
                self.notes.append((i, LawNotes(k, listeners, pack_numbers(message), {})))

    def _foreseen(self, k: int, life: int) -> list[Contact]:
        """As `ActiveLinks.foreseen`: a neighbor's end, and healing, count from the next step on."""
        now, before = self.links.contacts(life), self._last_contacts.get(life, [])
        if self._change.step != k:
            return now
        causes = {
            (kind, d.get("cause"), d.get("peer")) for i, kind, d in self._change.events if i == life
        }
        ended = [c for c in before if not self.alive[c.incarnation - 1]]
        kept = [c for c in now if ("linked", "healed", c.id) not in causes]
        return kept + [c for c in ended if ("unlinked", "script", c.id) not in causes]

    def boundary(self, k: int, *, last: bool) -> StepRows:
        """Return the rows of boundary k, and step on from it unless it is the last."""
        degrees, previous = self.links.arcs.degrees, self._previous_degrees
        published = np.where(np.isnan(previous), degrees, previous)
        self._previous_degrees = np.where(self.alive, degrees, np.nan)
        individuals = {i: own for i, own in self._individuals.items() if self.alive[i]}
        extras = np.zeros((len(self.alive), self._extra_size))
        rows = StepRows(self.states.copy(), np.full_like(self.states, np.nan), extras)
        if self._layout.has_degree:
            extras[:, self._layout.degree] = published
        if not last:
            self._step(k, rows, published, individuals)
        for i, dynamics in individuals.items():
            extras[i, : len(dynamics.extras or ())] = dynamics.extras
        return rows

    def _step(
        self, k: int, rows: StepRows, degrees: Floats, individuals: dict[int, SimulatedDynamics]
    ) -> None:
        links, states, aligned = self.links, rows.states, rows.states - self.offsets
        if self._groups:
            pulls = links.pulls(k, states, aligned, degrees, self._messages)
            self._move_groups(rows, averaging.references(states, pulls, links.diffusive))
        sent = (aligned.tolist(), degrees.tolist(), states.tolist()) if self._individuals else ()
        samples = list(map(self._layout.sample, *sent)) if sent else []
        for i, message in self._messages.items():
            samples[i] += message
        for i, dynamics in individuals.items():
            contacts = self._last_contacts[i] = links.contacts(i)
            try:
                heard = [samples[contact.incarnation - 1] for contact in contacts]
                rows.references[i] = dynamics.advance(heard, contacts)
                self.states[i] = dynamics.x
            except PlantFailure as failure:
                self.failures[i] = failure
            if dynamics.logs:
                self.notes.append((i, LawNotes(k, None, None, dict(dynamics.logs))))
                dynamics.logs.clear()

    def _wrong_length(self, life: int) -> PlantFailure:
        size = self._layout.state_size
        heard = (c for c in self.links.contacts(life) if c.sends and any(c.weights.hears))
        lengths = {c.id: len(self._messages[c.incarnation - 1]) - 1 for c in heard}
        sender = max(lengths, key=lambda name: lengths[name] != size)
        return wrong_length(sender, lengths[sender], size)

    def _move_groups(self, rows: StepRows, references: Floats) -> None:
        period = np.array([self._period])
        for model, members in self._groups:
            if self._messages and (spoilt := np.isnan(references[members, 0])).any():
                self.failures |= {i: self._wrong_length(i) for i in members[spoilt].tolist()}
                members = members[~spoilt]
            rows.references[members] = own = references[members]
            with np.errstate(all="ignore"):
                moved = closed_loop_of(model).move(rows.states[members], own, period)[:, 0]
            self.states[members] = moved
            if not (model.is_papers or (sound := (np.abs(moved) < DIVERGENCE).all(axis=1)).all()):
                self.failures[int(members[np.argmin(sound)])] = Diverged()


class CentralizedStepper(Stepper):
    def __init__(self, scenario: Scenario, gain: float) -> None:
        super().__init__(scenario)
        weights = scenario.network.weights
        self._loop = CentralizedLoop(
            Arcs.both_ways(
                len(self.states), scenario.network.edges, None if weights is None else weights[0]
            ),
            gain,
        )

    def _move_groups(self, rows: StepRows, references: Floats) -> None:
        rows.references[:] = references
        self.states = self._loop.motion(rows.states, np.array([self._period]))[0][:, 0]
