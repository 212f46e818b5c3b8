"""One step of the whole network, on arrays, in the stages of `lqmesh_agent.dynamics.controlled`."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from lqmesh.network import averaging
from lqmesh.network.centralized import CentralizedLoop
from lqmesh.network.graph import Arcs
from lqmesh.scenario.plan import newcomer_template
from lqmesh.scenario.scenario import Scenario
from lqmesh.scenario.timeline import Change
from lqmesh.simulation.individuals import Individuals
from lqmesh.simulation.links import Links
from lqmesh.simulation.outcomes import Outcomes, StepRows
from lqmesh.simulation.user_laws import UserLaws
from lqmesh_agent.arrays import Floats, Ints
from lqmesh_agent.control.closed_loop import ClosedLoop, closed_loop_of
from lqmesh_agent.control.hearing import wrong_length
from lqmesh_agent.control.paths import turned
from lqmesh_agent.control.user_law import UserLaw
from lqmesh_agent.dynamics.interface import DIVERGENCE, Diverged
from lqmesh_agent.errors import PlantFailure
from lqmesh_agent.model import Layout, Model


def _steps_alone(model: Model, scenario: Scenario) -> bool:
    return bool(model.waypoints or model.safe_distance or (model.has_own_law and scenario.channel))


class Stepper:
    """Agents move in groups of one model, except for the `individuals`, which step one by one."""

    def __init__(self, scenario: Scenario) -> None:
        lives, self._period = scenario.timeline.lives, scenario.control.period
        simulated = {m: replace(m, driver=None, driver_options="{}") for m in set(scenario.models)}
        self.models = [simulated[model] for model in scenario.models]
        self.states = np.array([life.state for life in lives])
        size, template = self.states.shape[1], newcomer_template(scenario, "")
        self.offsets = np.array([model.offset or (0.0,) * size for model in self.models])
        self._headings = np.array([model.heading for model in self.models])
        self.outcomes = outcomes = Outcomes()
        configs = {
            i: replace(
                template,
                id=lives[i].id,
                state=lives[i].state,
                model=model,
                channel=scenario.channel_of(lives[i].id),
            )
            for i, model in enumerate(self.models)
            if model.has_own_law or _steps_alone(model, scenario)
        }
        alone = {i: own for i, own in configs.items() if _steps_alone(own.model, scenario)}
        self.individuals = Individuals(alone, outcomes)
        laws = {i: UserLaw(own) for i, own in configs.items() if i not in alone}
        self._user_laws = UserLaws(laws, self.offsets, self._period, outcomes)
        for i in configs:
            self.models[i] = (self.individuals.agents[i] if i in alone else laws[i]).model
        shared = Model(
            averaging=template.model.averaging, safe_distance=template.model.safe_distance
        )
        self._layout = replace(template, model=shared).layout
        self._extra_size = max(model.layout(size).extra_size for model in set(self.models))
        self._previous_degrees = np.full(len(lives), np.nan)
        self._leaders = {i: x for i, x in self.individuals.agents.items() if x.model.waypoints}
        self.links = Links(scenario, {i for i in configs if self.models[i].sends})

    def tune(self, life: int, weights: dict[str, object]) -> None:
        self.models[life] = model = self.models[life].tuned(weights)
        if own := self.individuals.agents.get(life):
            own.tune(weights)
        elif law := self._user_laws.laws.get(life):
            law.model = model

    def rewire(self, change: Change) -> None:
        self.alive, links, alone = change.alive, self.links, self.individuals.agents
        links.rewire(change)
        self.individuals.rewire(change, links)
        self._user_laws.rewire(change.alive, links)
        # Agents mostly share one model object, and grouping by identity spares hashing each.
        by_identity: dict[int, list[int]] = defaultdict(list)
        for i in np.flatnonzero(change.alive).tolist():
            if i not in alone:
                by_identity[id(self.models[i])].append(i)
        groups: dict[ClosedLoop, list[int]] = defaultdict(list)
        layouts: dict[Layout, list[int]] = defaultdict(list)
        for members in by_identity.values():
            model = self.models[members[0]]
            layouts[model.layout(self._layout.state_size)] += members
            if not model.has_own_law:
                groups[closed_loop_of(model)] += members
        self._groups = [(loop, np.array(members)) for loop, members in groups.items()]
        self._layouts = [(layout, np.array(members)) for layout, members in layouts.items()]
        listens = np.isin(links.arcs.listeners, list(alone))
        self._heard = np.setdiff1d(links.arcs.sources[listens], list(alone))
        """The members of groups that some individual hears."""

    def send(self, k: int, *, last: bool) -> None:
        """Fix the states at boundary k, and have the laws send."""
        self.individuals.send(k, last=last)
        for i, leader in self._leaders.items():
            self.states[i] = leader.x
        if not last:
            self._user_laws.send(k, self.states)

    def boundary(self, k: int, *, last: bool) -> StepRows:
        """Return the rows of boundary k, and step on from it unless it is the last."""
        degrees, previous = self.links.arcs.degrees, self._previous_degrees
        published = np.where(np.isnan(previous), degrees, previous)
        self._previous_degrees = np.where(self.alive, degrees, np.nan)
        extras = np.full((len(self.alive), self._extra_size), np.nan)
        rows = StepRows(self.states.copy(), np.full_like(self.states, np.nan), extras)
        for layout, members in self._layouts:
            if layout.has_heading:
                extras[members, layout.heading] = self._headings[members]
            if layout.has_degree:
                extras[members, layout.degree] = published[members]
        if not last:
            self._step(k, rows, published)
        for i, own in self.individuals.living.items():
            if own.extras:
                extras[i, : own.extra_size] = own.extras
        return rows

    def _step(self, k: int, rows: StepRows, degrees: Floats) -> None:
        links, states, aligned = self.links, rows.states, rows.states - self.offsets
        if self._groups:
            pulls = links.pulls(k, states, aligned, degrees, self.outcomes.messages)
            self._move_groups(rows, averaging.references(states, pulls, links.diffusive))
        if self._user_laws.laws:
            self._user_laws.step(k, rows, aligned, self._move)
        if living := self.individuals.living:
            if references := self.individuals.step(k, self._samples(aligned, degrees, states)):
                rows.references[list(references)] = list(references.values())
            self.states[list(living)] = [own.x for own in living.values()]
        if failed := [i for i in self.outcomes.failures if self.alive[i]]:
            self.states[failed], rows.references[failed] = states[failed], np.nan
        links.note_step()

    def _samples(self, aligned: Floats, degrees: Floats, states: Floats) -> dict[int, list[float]]:
        """Return the samples of those whom the individuals hear, as those would publish them."""
        heard, messages = self._heard, self.outcomes.messages
        sent = aligned[heard].tolist(), degrees[heard].tolist(), states[heard].tolist()
        samples = dict(zip(heard.tolist(), map(self._layout.sample, *sent), strict=True))
        for i in samples.keys() & messages.keys():
            samples[i] += [messages[i][0], *messages[i][1]]
        return samples

    def _wrong_length(self, life: int) -> PlantFailure:
        size, messages = self._layout.state_size, self.outcomes.messages
        heard = (c for c in self.links.contacts(life) if c.sends and any(c.weights.hears))
        sent = {c.id: messages[c.incarnation - 1] for c in heard}
        lengths = {name: len(numbers) for name, (step, numbers) in sent.items() if step >= 0}
        sender = max(lengths, key=lambda name: lengths[name] != size)
        return wrong_length(sender, lengths[sender], size)

    def _move_groups(self, rows: StepRows, references: Floats) -> None:
        for loop, members in self._groups:
            if self.outcomes.messages and (misfits := np.isnan(references[members, 0])).any():
                self.outcomes.failures |= {
                    i: self._wrong_length(i) for i in members[misfits].tolist()
                }
                members = members[~misfits]
            rows.references[members] = own = references[members]
            self._move(loop, members, own, self._period)

    def _move(self, loop: ClosedLoop, members: Ints, targets: Floats, seconds: float) -> Floats:
        model, states = loop.model, self.states[members]
        with np.errstate(all="ignore"):
            self.states[members] = moved = loop.move(states, targets, np.array([seconds]))[:, 0]
            if model.kind == "unicycle":
                headings = self._headings[members]
                self._headings[members] = turned(headings, moved - states, model.look_ahead)
            if not model.is_papers:
                bounded = np.linalg.norm(moved, axis=1) < DIVERGENCE
                self.outcomes.failures |= {i: Diverged() for i in members[~bounded].tolist()}
        return moved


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
