"""The stages of a step that simulated and real plants share.

    send → channel → weights → law → safety → plant → row

`sample` and `send` make the message. `advance` runs the rest: channel, weights and law in `choose`,
then safety, and then the plant in a subclass's `follow`. The protocol records the row.

All of it is in floats, since numpy is slower on vectors this short. Whatever needs numpy is
imported only by the agents that use it.
"""

import math
from dataclasses import replace
from operator import add, sub
from typing import TYPE_CHECKING, Any, cast

from lqmesh_agent.config import AgentConfig
from lqmesh_agent.control import laws
from lqmesh_agent.control.averaging import mean
from lqmesh_agent.control.hearing import NOT_SENT, NOTHING_HEARD, Contact, Hearing
from lqmesh_agent.dynamics.interface import Dynamics
from lqmesh_agent.dynamics.motion import limited
from lqmesh_agent.model import Model, State
from lqmesh_agent.plugins import code

if TYPE_CHECKING:
    from lqmesh_agent.control.safety import Guard
    from lqmesh_agent.control.user_law import UserLaw


def _law_of(config: AgentConfig) -> laws.BuiltInLaw:
    if not config.model.has_own_law:
        return laws.BuiltInLaw(config.model)
    from lqmesh_agent.control import user_law

    return user_law.UserLaw(config)


class ControlledDynamics(Dynamics):
    def __init__(self, config: AgentConfig) -> None:
        code.provide(config.code)
        self._law = _law_of(config)
        self._id, self._period = config.id, config.timing.period
        self._set_model(model := self._law.model)
        config = replace(config, model=model)
        self.input_size = model.input_size(len(config.state))
        self.heading = model.heading
        self.set_state(list(config.state))
        self.layout = layout = config.layout
        self.sends, self.logs, self.extra_size = model.sends, self._law.logs, layout.extra_size
        self.extras = None  # a class attribute is slower to look up
        self._hearing, self._heard = Hearing(config), NOTHING_HEARD
        self._message = [float(NOT_SENT)]
        """The law's newest message as [the step that sent it, *numbers]."""
        self._contacts: list[Contact] = []
        self._plain = False
        """Whether the reference is just the mean of those contacts' samples and the state."""
        self._extends_sample = layout.sample_size > layout.state_size
        self._unknown_input = [math.nan] * self.input_size
        self._step = self._degree = 0
        self._previous_degree: int | None = None
        self.guard: Guard | None = None
        if model.safe_distance and not model.waypoints:
            from lqmesh_agent.control import safety

            self.guard = safety.Guard(model, self._period)

    def _set_model(self, model: Model) -> None:
        laws.gains_of(model)  # this refuses a model that has no gain
        self.model = self._law.model = model

    def set_state(self, x: list[float]) -> None:
        """`x` is always a list. `state` is the same for the protocol, a bare float if scalar."""
        self.x, self.state = x, x[0] if len(x) == 1 else x

    def sample(self, step: int, degree: int) -> State:
        x, offset = self.x, self.model.offset
        # A link may yet be evicted at this boundary, so the agent publishes the last step's
        # degree, which both ends of each link can rely on.
        self._degree = degree if self._previous_degree is None else self._previous_degree
        self._step = step
        self._aligned = numbers = list(map(sub, x, offset)) if offset else x
        if self.extra_size:
            self._set_extras(self._unknown_input)
        if self._extends_sample:
            numbers = self.layout.sample(numbers, float(self._degree), x)
        return numbers[0] if len(numbers) == 1 else numbers

    def count_listeners(self, contacts: list[Contact]) -> int:
        return self._hearing.listeners(self._step, contacts)

    def send(self, sample: State, listeners: int) -> tuple[list[float], list[float] | None]:
        law = cast("UserLaw", self._law)
        if (message := law.send(self._step, self._aligned, self._heard, listeners)) is not None:
            self._message = [float(self._step), *message]
        return (sample if isinstance(sample, list) else [sample]) + self._message, message

    def advance(self, samples: list[Any], contacts: list[Contact]) -> State:
        reference = self.choose(samples, contacts)
        if self.guard:
            reference = self._guarded(self.guard, reference, samples, contacts)
        recorded = self.follow(reference)
        return recorded[0] if len(recorded) == 1 else recorded

    def choose(self, samples: list[Any], contacts: list[Contact]) -> list[float]:
        """Return the law's reference. For a law that gives the input, that stands in its place."""
        step, model, self._previous_degree = self._step, self.model, len(samples)
        if contacts is not self._contacts:
            self._contacts = contacts
            self._plain = len(self.x) > 1 and model.tracks_mean and self._hearing.is_plain(contacts)
        if self._plain:
            means = map(mean, zip(self._aligned, *samples))  # noqa: B905  (`strict` is slow)
            return list(map(add, means, model.offset) if model.offset else means)
        self._heard = heard = self._hearing.hear(step, self.x, samples, contacts)
        if model.observed:
            return self.x
        if model.waypoints:
            return self._on_path(step + 1)
        return self._law.reference(step, self.x, self._aligned, heard, self._degree)

    def follow(self, reference: list[float]) -> list[float]:
        """Move the plant through the period, and return the reference to record."""
        raise NotImplementedError

    def _on_path(self, step: int) -> list[float]:
        from lqmesh_agent.control.paths import on_path

        return list(on_path(self.model, step * self._period).tolist())

    def _guarded(
        self, guard: "Guard", reference: list[float], samples: list[Any], contacts: list[Contact]
    ) -> list[float]:
        where = self.layout.sampled_position
        positions = {c.id: sample[where] for sample, c in zip(samples, contacts, strict=True)}
        guard.look(self._step, positions | {self._id: self.x}, [self._id])
        if self.model.has_inner_law:
            return reference  # each of its inputs is guarded instead
        return guard.references(self.model, [self._id], [reference])[0]

    def _inner_input(self, x: list[float], held: list[float], tick_s: float) -> list[float]:
        """Return the input to hold for one tick of a law's inner loop."""
        model, law = self.model, cast("UserLaw", self._law)
        u = law.input(list(map(sub, x, model.offset)) if model.offset else x, held)
        if self.guard:  # it keeps to the limits too, and does not bend the input as clipping would
            return list(self.guard.steer(model, [self._id], [x], [u], tick_s)[0].tolist())
        return limited(model, u)

    def note(self, step: int, kind: str, detail: dict[str, Any]) -> None:
        if self.guard:
            self.guard.note(step, kind, detail)

    @property
    def blocked(self) -> bool:
        return bool(self.guard and self.guard.has_blocked(self._id))

    def tune(self, weights: dict[str, Any]) -> None:
        self._set_model(self.model.tuned(weights))

    def describe(self) -> dict[str, Any]:
        return laws.describe(self.model)

    def _set_extras(self, u: list[float]) -> None:
        """Put the input at the boundary into the row's extras."""
        self.extras = self.layout.extras(u, self.heading, self._degree)
