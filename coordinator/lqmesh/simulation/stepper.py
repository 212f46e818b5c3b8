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
from lqmesh.simulation.individuals import Individuals
from lqmesh.simulation.links import Links
from lqmesh_agent.arrays import Floats
from lqmesh_agent.control.closed_loop import ClosedLoop, closed_loop_of
from lqmesh_agent.control.hearing import wrong_length
from lqmesh_agent.control.paths import turned
from lqmesh_agent.dynamics.interface import DIVERGENCE, Diverged
from lqmesh_agent.errors import PlantFailure
from lqmesh_agent.model import Model


class StepRows(NamedTuple):
    """One boundary of every life, alive or not."""

    states: Floats
    references: Floats
    extras: Floats


class Stepper:
    """Agents with a formula move in groups of one model. The others are `individuals`."""

    def __init__(self, scenario: Scenario) -> None:
        lives, self._period = scenario.timeline.lives, np.array([scenario.control.period])
        simulated = {m: replace(m, driver=None, driver_options="{}") for m in set(scenario.models)}
        self.models = [simulated[model] for model in scenario.models]
        self.states = np.array([life.state for life in lives])
        size = self.states.shape[1]
        self.offsets = np.array([model.offset or (0.0,) * size for model in self.models])
        self._headings = np.array([model.heading for model in self.models])
        self.failures: dict[int, PlantFailure] = {}
        self.individuals = Individuals(scenario, self.models, self.failures)
        for i, own in self.individuals.agents.items():
            self.models[i] = own.model
        template = newcomer_template(scenario, "")
        shared = Model(
            averaging=template.model.averaging, safe_distance=template.model.safe_distance
        )
        self._layout = replace(template, model=shared).layout
        self._extra_size = max(model.layout(size).extra_size for model in set(self.models))
        self._previous_degrees = np.full(len(lives), np.nan)
        self._senders = {i for i, own in self.individuals.agents.items() if own.sends}
        self._leaders = {i: x for i, x in self.individuals.agents.items() if x.model.waypoints}
        self.links = Links(scenario, self._senders)

    def tune(self, life: int, weights: dict[str, object]) -> None:
        self.models[life] = self.models[life].tuned(weights)
        if own := self.individuals.agents.get(life):
            own.tune(weights)

    def rewire(self, change: Change) -> None:
        self.alive = change.alive
        self.links.rewire(change)
        self.individuals.rewire(change, self.links)
        # Agents mostly share one model object, and grouping by identity spares hashing each.
        by_identity: dict[int, list[int]] = defaultdict(list)
        for i in np.flatnonzero(change.alive).tolist():
            if i not in self.individuals.agents:
                by_identity[id(self.models[i])].append(i)
        groups: dict[ClosedLoop, list[int]] = defaultdict(list)
        for members in by_identity.values():
            groups[closed_loop_of(self.models[members[0]])] += members
        self._groups = [(loop, np.array(members)) for loop, members in groups.items()]
        arcs = self.links.arcs
        listens = np.isin(arcs.listeners, list(self.individuals.living))
        self._heard = np.setdiff1d(arcs.sources[listens], list(self.individuals.living))
        """The members of groups that some individual hears."""

    def send(self, k: int, *, last: bool) -> None:
        """Fix the states at boundary k, and have the laws send."""
        self.individuals.send(k, last=last)
        for i, leader in self._leaders.items():
            self.states[i] = leader.x

    def boundary(self, k: int, *, last: bool) -> StepRows:
        """Return the rows of boundary k, and step on from it unless it is the last."""
        degrees, previous = self.links.arcs.degrees, self._previous_degrees
        published = np.where(np.isnan(previous), degrees, previous)
        self._previous_degrees = np.where(self.alive, degrees, np.nan)
        extras = np.zeros((len(self.alive), self._extra_size))
        rows = StepRows(self.states.copy(), np.full_like(self.states, np.nan), extras)
        for loop, members in self._groups if self._extra_size else ():
            layout = loop.model.layout(self._layout.state_size)
            if layout.has_heading:
                extras[members, layout.heading] = self._headings[members]
            if layout.has_degree:
                extras[members, layout.degree] = published[members]
        if not last:
            self._step(k, rows, published)
        if self._extra_size and (living := self.individuals.living):
            padding = [0.0] * self._extra_size
            own_extras = [((own.extras or []) + padding)[: len(padding)] for own in living.values()]
            extras[list(living)] = own_extras
        return rows

    def _step(self, k: int, rows: StepRows, degrees: Floats) -> None:
        links, states, aligned = self.links, rows.states, rows.states - self.offsets
        if self._groups:
            pulls = links.pulls(k, states, aligned, degrees, self._messages())
            self._move_groups(rows, averaging.references(states, pulls, links.diffusive))
        if not (living := self.individuals.living):
            return
        heard = self._heard
        sent = aligned[heard].tolist(), degrees[heard].tolist(), states[heard].tolist()
        samples = dict(zip(heard.tolist(), map(self._layout.sample, *sent), strict=True))
        if references := self.individuals.step(k, samples):
            rows.references[list(references)] = list(references.values())
        self.states[list(living)] = [own.x for own in living.values()]

    def _messages(self) -> dict[int, list[float]]:
        """Return for each sender the step that sent its newest message, and then that message."""
        samples, start = self.individuals.samples, self._layout.sample_size
        return {i: samples[i][start:] for i in self._senders if self.alive[i]}

    def _wrong_length(self, life: int) -> PlantFailure:
        size, messages = self._layout.state_size, self._messages()
        heard = (c for c in self.links.contacts(life) if c.sends and any(c.weights.hears))
        lengths = {c.id: len(messages[c.incarnation - 1]) - 1 for c in heard}
        sender = max(lengths, key=lambda name: lengths[name] != size)
        return wrong_length(sender, lengths[sender], size)

    def _move_groups(self, rows: StepRows, references: Floats) -> None:
        for loop, members in self._groups:
            if self._senders and (spoilt := np.isnan(references[members, 0])).any():
                self.failures.update({i: self._wrong_length(i) for i in members[spoilt].tolist()})
                members = members[~spoilt]
            model, states = loop.model, rows.states[members]
            rows.references[members] = own = references[members]
            with np.errstate(all="ignore"):
                self.states[members] = moved = loop.move(states, own, self._period)[:, 0]
                if model.kind == "unicycle":
                    headings = self._headings[members]
                    self._headings[members] = turned(headings, moved - states, model.look_ahead)
                sound = model.is_papers or np.linalg.norm(moved, axis=1) < DIVERGENCE
            if not np.all(sound):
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
        self.states = self._loop.motion(rows.states, self._period)[0][:, 0]
