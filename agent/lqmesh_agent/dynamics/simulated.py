"""An agent whose plant is a model, in a run or a simulation. The paper's scalar one is `integrator`."""

import math

from lqmesh_agent.config import AgentConfig
from lqmesh_agent.dynamics.controlled import ControlledDynamics
from lqmesh_agent.dynamics.interface import DIVERGENCE, Diverged
from lqmesh_agent.dynamics.motion import limited, motion_of, turned
from lqmesh_agent.errors import PlantFailure
from lqmesh_agent.model import Model, State


class SimulatedDynamics(ControlledDynamics):
    def _set_model(self, model: Model) -> None:
        super()._set_model(model)
        self._ticks = model.ticks(self._period) if model.has_inner_law else 0
        self._motion = motion_of(model, self._period / (self._ticks or 1))

    def follow(self, reference: list[float]) -> list[float]:
        model, x = self.model, self.x
        if self._ticks:
            self._follow_inner_law(reference)
        elif model.law_form == "control":
            self._set_extras(u := limited(model, reference))
            self._move_to(self._motion(x, u))
            return x  # such a law has no reference, so the state is recorded in its place
        else:
            self._move_to(self._motion(x, reference))
        return reference

    def _follow_inner_law(self, held: list[float]) -> None:
        """Hold each input for one tick of the inner rate, as a real controller would."""
        start = self.x
        try:
            for tick in range(self._ticks):
                u = self._inner_input(self.x, held, self._period / self._ticks)
                if tick == 0:
                    self._set_extras(u)
                self._move_to(self._motion(self.x, u))
        except PlantFailure:
            self.set_state(start)
            raise

    def _move_to(self, x: list[float]) -> None:
        if not math.hypot(*x) < DIVERGENCE and not self.model.is_papers:
            raise Diverged
        if self.model.kind == "unicycle":
            dx, dy = x[0] - self.x[0], x[1] - self.x[1]
            self.heading = turned(self.heading, dx, dy, self.model.look_ahead)
        self.set_state(x)


class SimulatedLeader(SimulatedDynamics):
    """Is exactly on its path at each boundary."""

    def sample(self, step: int, degree: int) -> State:
        self.set_state(self._on_path(step))
        return super().sample(step, degree)

    def follow(self, reference: list[float]) -> list[float]:
        self._move_to(reference)
        return reference


def simulated_dynamics(config: AgentConfig) -> SimulatedDynamics:
    return (SimulatedLeader if config.model.waypoints else SimulatedDynamics)(config)
