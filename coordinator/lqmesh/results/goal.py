"""How far the agents are from the run's goal, and since when they have reached it."""

import math
from typing import Any, NamedTuple

import numpy as np

from lqmesh.network.agreement import consensus_step, disagreement, hull_distance
from lqmesh.scenario.scenario import GOALS, Scenario
from lqmesh_agent.arrays import Floats
from lqmesh_agent.errors import InputError
from lqmesh_agent.model import LAW_TIMEOUT_S
from lqmesh_agent.plugins import calls, loader


class Agents(NamedTuple):
    ids: list[str]
    offsets: Floats
    leaders: np.ndarray


class Goal:
    """Takes the steps of a run in order. A user's function is loaded and called."""

    def __init__(self, name: str, tolerance: float, period: float) -> None:
        self.name = name
        self.distance: float | None = None
        self.since: int | None = None
        self.error: str | None = None
        self._tolerance, self._period = tolerance, period
        self._function = None if name in GOALS else loader.load(name, "goal")

    @classmethod
    def of(cls, scenario: Scenario) -> "Goal":
        return cls(scenario.goal, scenario.run.tolerance, scenario.control.period)

    def advance(self, first_step: int, agents: Agents, states: Floats) -> Floats:
        """Take the states [step, agent, coordinate], and return their distances from the goal."""
        if self.name == "none" or self.error or not agents.ids:
            distances = np.full(len(states), math.nan)
        elif self.name == "consensus":
            distances = disagreement(states - agents.offsets)
        else:
            distances = np.array(
                [self._distance(first_step + i, agents, x) for i, x in enumerate(states)]
            )
        known = np.nan_to_num(distances, nan=math.inf)
        self.since = consensus_step(self.since, first_step, known, self._tolerance)
        self.distance = float(distances[-1]) if math.isfinite(distances[-1]) else None
        return distances

    def _distance(self, step: int, agents: Agents, states: Floats) -> float:
        if self._function is None:
            aligned, leaders = states - agents.offsets, agents.leaders
            return hull_distance(aligned[~leaders], aligned[leaders]) if leaders.any() else math.nan
        try:
            by_id = dict(zip(agents.ids, states.copy(), strict=True))
            result = (
                math.nan
                if self.error
                else calls.call(LAW_TIMEOUT_S, self._function, (step * self._period, by_id))
            )
            return abs(float(np.asarray(result).item()))
        except calls.FAULTS as error:
            self.error = f"the goal failed in period {step} with {calls.explain(error)}"
            return math.nan

    def verdict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "distance": self.distance,
            "period": self.since,
            "error": self.error,
        }


def check_goal(scenario: Scenario) -> None:
    """Raise InputError before a run, if the user's goal does not load."""
    if scenario.goal not in GOALS and not callable(loader.load(scenario.goal, "goal")):
        raise InputError(f"the goal {scenario.goal} is no function")
