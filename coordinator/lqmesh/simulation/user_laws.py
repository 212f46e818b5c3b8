"""Users' laws in a simulation. The law is called for each agent, and the rest is done on arrays."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from lqmesh.simulation.links import Links
from lqmesh.simulation.outcomes import Outcomes, StepRows
from lqmesh_agent.arrays import Floats, Ints
from lqmesh_agent.control.closed_loop import ClosedLoop, closed_loop_of, limited
from lqmesh_agent.control.hearing import sources_in
from lqmesh_agent.control.user_law import UserLaw
from lqmesh_agent.errors import PlantFailure
from lqmesh_agent.model import Model
from lqmesh_agent.plugins.interfaces import Now

Move = Callable[[ClosedLoop, Ints, Floats, float], Floats]
"""Moves some lives for a time, toward references or under held inputs, and returns their states."""


class Wiring(NamedTuple):
    """Who hears whom in one phase."""

    sources: Ints
    """The lives that are heard, listener after listener and then by id."""
    of: dict[int, tuple[slice, dict[str, float], int]]
    """For each listener: its part of `sources`, their weights by id, and how many hear it."""


_UNWIRED: tuple[slice, dict[str, float], int] = slice(0), {}, 0


class UserLaws:
    def __init__(
        self, laws: dict[int, UserLaw], offsets: Floats, period: float, outcomes: Outcomes
    ) -> None:
        self.laws = laws
        self._offsets, self._period, self._outcomes = offsets, period, outcomes
        self._wiring = Wiring(np.zeros(0, np.int64), {})
        self._sent: Any = offsets
        self._sent_steps = np.zeros(len(offsets), np.int64)
        """`_wiring`, `_sent` and this are of the last step: who heard whom, what, and from when."""

    def rewire(self, alive: np.ndarray, links: Links) -> None:
        self._links, self._living = links, [i for i in self.laws if alive[i]]
        self._senders = [i for i in self._living if self.laws[i].model.sends]
        self._wirings: dict[int, Wiring] = {}
        self._unheard: set[int] = set()
        by_model, self._groups = defaultdict(list), defaultdict[Model, list[int]](list)
        for i in self._living:
            by_model[self.laws[i].model].append(i)
        for model, lives in by_model.items():
            self._groups[replace(model, offset=(), heading=0.0, law_options="{}")] += lives

    def send(self, k: int, states: Floats) -> None:
        if not (lives := self._senders):
            return
        listeners = self._links.listeners(k, lives)
        nows = self._nows(k, states, lives, self._heard(k), listeners)
        answers = self._ask("send", None, lives, nows)
        for i, count in zip(lives, listeners, strict=True):
            if i in answers:
                self._outcomes.sent(i, k, count, answers[i])

    def step(self, k: int, rows: StepRows, aligned: Floats, move: Move) -> None:
        self._hear(k, aligned)
        heard = self._heard(k)
        for model, lives in self._groups.items():
            if model.has_inner_law:
                self._follow_inner_laws(model, self._held(lives, aligned), rows, move)
                continue
            size, gives_input = rows.states.shape[1], model.law_form == "control"
            size = model.input_size(size) if gives_input else size
            answers = self._ask(
                model.law_form, size, lives, self._nows(k, rows.states, lives, heard)
            )
            members, results = _as_arrays(answers, size)
            if gives_input:
                rows.extras[members, :size] = limited(model, results)
            else:
                results += self._offsets[members]
            rows.references[members] = rows.states[members] if gives_input else results
            move(closed_loop_of(model), members, results, self._period)
        for i in self._living:
            if logs := self.laws[i].logs:
                self._outcomes.take_logs(i, k, logs)

    def _hear(self, k: int, aligned: Floats) -> None:
        self._sent, self._sent_steps = aligned, np.full(len(aligned), k)
        if messages := self._outcomes.messages:
            sent = aligned.tolist()
            for i, (_, numbers) in messages.items():
                sent[i] = numbers
            self._sent = np.array(sent) if len(set(map(len, sent))) == 1 else sent
            self._sent_steps[list(messages)] = [step for step, _ in messages.values()]
        if (unheard := set(np.flatnonzero(self._sent_steps < 0).tolist())) != self._unheard:
            self._unheard, self._wirings = unheard, {}
        if (phase := self._links.phases.at(k)) not in self._wirings:
            self._wirings[phase] = self._wired(phase)
        self._wiring = self._wirings[phase]

    def _wired(self, phase: int) -> Wiring:
        lives: list[int] = []
        of, steps = {}, self._sent_steps.tolist()
        for i in self._living:
            contacts = sorted(self._links.contacts(i))
            own = sources_in(phase, contacts, (), [steps[c.incarnation - 1] for c in contacts])
            part = slice(len(lives), len(lives) + len(own.ids))
            of[i] = part, dict(zip(own.ids, own.weights, strict=True)), own.listeners
            lives += [contacts[place].incarnation - 1 for place in own.places]
        return Wiring(np.array(lives, np.int64), of)

    def _heard(self, k: int) -> tuple[Any, list[int]]:
        """Return for each of the wiring's sources a copy of its message, and that message's age."""
        sent, sources = self._sent, self._wiring.sources
        ragged = isinstance(sent, list)
        messages = [np.array(sent[j]) for j in sources.tolist()] if ragged else sent[sources]
        return list(messages), (k - self._sent_steps[sources]).tolist()

    def _nows(
        self,
        k: int,
        states: Floats,
        lives: list[int],
        heard: tuple[Any, list[int]],
        listeners: list[int] | None = None,
    ) -> Iterator[tuple[Now]]:
        (messages, ages), period, wired = heard, self._period, self._wiring.of.get
        offsets = self._offsets[lives]
        for n, (i, x, offset) in enumerate(
            zip(lives, states[lives] - offsets, offsets, strict=True)
        ):
            law, (part, weights, count) = self.laws[i], wired(i, _UNWIRED)
            own_messages, own_ages, place = {}, {}, part.start
            for name in weights:
                own_messages[name], own_ages[name] = messages[place], ages[place]
                place += 1
            yield (
                Now(
                    law.id,
                    k,
                    k * period,
                    period,
                    x,
                    offset,
                    own_messages,
                    weights.copy(),
                    own_ages,
                    listeners[n] if listeners else count,
                    law.random,
                    law.log,
                ),
            )

    def _ask(
        self, method: str, size: int | None, lives: list[int], arguments: Iterable[tuple[Any, ...]]
    ) -> dict[int, Any]:
        """Return the results of the laws that do not fail."""
        answers, laws = {}, self.laws
        for i, own in zip(lives, arguments, strict=True):
            try:
                answers[i] = laws[i].call(method, size, own)
            except PlantFailure as failure:
                self._outcomes.failures[i] = failure
        return answers

    def _follow_inner_laws(
        self, model: Model, held: dict[int, list[float]], rows: StepRows, move: Move
    ) -> None:
        """Hold each input for one tick of the inner rate, as `SimulatedDynamics` does."""
        size, ticks = rows.states.shape[1], model.ticks(self._period)
        members, references = _as_arrays(held, size)
        rows.references[members], states = references, rows.states[members]
        loop, inputs = closed_loop_of(replace(model, law_form="control")), model.input_size(size)
        for tick in range(ticks):
            arguments = zip(states - self._offsets[members], rows.references[members], strict=True)
            members, u = _as_arrays(self._ask("input", inputs, members.tolist(), arguments), inputs)
            if tick == 0:
                rows.extras[members, :inputs] = limited(model, u)
            states = move(loop, members, u, self._period / ticks)
            if failures := self._outcomes.failures:
                bounded = np.array([i not in failures for i in members.tolist()], bool)
                members, states = members[bounded], states[bounded]

    def _held(self, lives: list[int], aligned: Floats) -> dict[int, list[float]]:
        sent = self._sent if isinstance(self._sent, list) else self._sent.tolist()
        held, sources = {}, self._wiring.sources.tolist()
        for i, x in zip(lives, aligned[lives].tolist(), strict=True):
            part, weights, _ = self._wiring.of[i]
            try:
                held[i] = self.laws[i].hold(x, list(weights), [sent[j] for j in sources[part]])
            except PlantFailure as failure:
                self._outcomes.failures[i] = failure
        return held


def _as_arrays(answers: dict[int, list[float]], size: int) -> tuple[Ints, Floats]:
    numbers = np.fromiter(chain.from_iterable(answers.values()), float, len(answers) * size)
    return np.array(list(answers), np.int64), numbers.reshape(-1, size)
