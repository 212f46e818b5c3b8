"""The stages of a step that simulated and real plants share.

    send → channel → weights → law → safety → plant → row

`sample` and `send` are the first. `_reference` runs the next four. A subclass moves the plant, and the
protocol records the row from `state`, the reference and `extras`.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lqmesh_agent.arrays import Floats, plain
from lqmesh_agent.config import AgentConfig
from lqmesh_agent.control import laws
from lqmesh_agent.control.closed_loop import limited
from lqmesh_agent.control.hearing import Contact, Heard, Hearing
from lqmesh_agent.control.paths import on_path
from lqmesh_agent.dynamics.interface import Dynamics
from lqmesh_agent.model import State
from lqmesh_agent.plugins import code

if TYPE_CHECKING:
    from lqmesh_agent.control.safety import Guard


class ControlledDynamics(Dynamics):
    def __init__(self, config: AgentConfig) -> None:
        code.provide(config.code)
        self._law = (
            laws.UserLaw(config) if config.model.has_own_law else laws.BuiltInLaw(config.model)
        )
        self.model = model = self._law.model
        state, config = config.state, replace(config, model=model)
        self.input_size = model.input_size(len(state))
        self.heading = np.array(model.heading)
        self.set_state(np.array(state))
        self.layout = config.layout
        self.sends, self.logs, self.extra_size = model.sends, self._law.logs, self.layout.extra_size
        self._hearing = Hearing(config)
        self._heard = Heard([], [], [], [], [], 0)
        self._message = [-1.0]
        """The step that sent the law's newest message, and then that message."""
        self._offset = np.array(model.offset or (0.0,) * len(state))
        self._period = config.timing.period
        self._step = self._degree = 0
        self._previous_degree: int | None = None
        self._guard: Guard | None = None
        if model.safe_distance and not model.waypoints:
            from lqmesh_agent.control import safety  # it loads scipy

            self._guard = safety.Guard(model, self._period)

    def set_state(self, x: Floats) -> None:
        self.x, self.state = x, plain(x)

    def sample(self, step: int, degree: int) -> State:
        # A link may yet be evicted at this boundary, so the agent publishes the last step's
        # degree, which both ends of each link can rely on.
        self._degree = degree if self._previous_degree is None else self._previous_degree
        self._step = step
        self._set_extras()
        aligned = (self.x - self._offset).tolist()
        numbers = self.layout.sample(aligned, float(self._degree), self.x.tolist())
        return numbers[0] if len(numbers) == 1 else numbers

    def count_listeners(self, contacts: list[Contact]) -> int:
        return self._hearing.listeners(self._step, contacts)

    def send(self, sample: State, listeners: int) -> tuple[list[float], list[float] | None]:
        assert isinstance(self._law, laws.UserLaw)
        message = self._law.send(self._boundary(self._heard._replace(listeners=listeners)))
        if message is not None:
            self._message = [float(self._step), *message]
        return (sample if isinstance(sample, list) else [sample]) + self._message, message

    def _reference(self, samples: list[Any], contacts: list[Contact]) -> Floats:
        """Return the reference to record. An agent whose law gives its input records its state."""
        self._previous_degree = len(samples)
        self._heard = self._hearing.hear(self._step, self.x.tolist(), samples, contacts)
        if self.model.observed:
            return self.x
        if self.model.waypoints:
            return on_path(self.model, np.array((self._step + 1) * self._period))
        reference = self._law.reference(self._boundary(self._heard))
        if self._guard:
            reference = self._guarded(self._guard, reference, samples, contacts)
        if self.model.law_form != "control":
            return reference
        self._input = limited(self.model, reference)
        self._set_extras(self._input)
        return self.x

    def _guarded(
        self, guard: "Guard", reference: Floats, samples: list[Any], contacts: list[Contact]
    ) -> Floats:
        where = self.layout.sampled_position
        positions = {c.id: np.array(s[where]) for s, c in zip(samples, contacts, strict=True)}
        guard.look(self._step, self.x, positions)
        if self.model.has_inner_law:
            return reference  # each of its inputs is guarded instead
        loop = self._law.loop
        demand = loop.demand(self.x, reference)
        safe = guard.steer(self.x, demand, 1 / loop.pace if loop.pace else self._period)
        return reference if safe is demand else loop.reference_for(self.x, safe)

    def _input_at(self, x: Floats, reference: Floats, tick_s: float) -> Floats:
        """Return the input to hold for one tick of the inner loop."""
        u = self._law.input(x, reference)
        return self._guard.steer(x, u, tick_s) if self._guard and self.model.has_inner_law else u

    def note(self, step: int, kind: str, detail: dict[str, Any]) -> None:
        if self._guard:
            self._guard.note(step, kind, detail)

    @property
    def blocked(self) -> bool:
        return bool(self._guard and self._guard.blocked)

    def _target(self, reference: Floats) -> Floats:
        """Return what the closed loop takes: the reference, or the input that is held."""
        return self._input if self.model.law_form == "control" else reference

    def _boundary(self, heard: Heard) -> laws.Boundary:
        return laws.Boundary(self._step, self.x, self.x - self._offset, heard, self._degree)

    def tune(self, weights: dict[str, Any]) -> None:
        self._law.set_model(self.model.tuned(weights))
        self.model = self._law.model

    def describe(self) -> dict[str, Any]:
        return laws.describe(self.model)

    def _set_extras(self, u: Floats | None = None) -> None:
        """Set the row's extras, with the input at the boundary once that is known."""
        inputs = [math.nan] * self.input_size if u is None else u.tolist()
        self.extras = self.layout.extras(inputs, float(self.heading), float(self._degree))
