"""Refuse a scenario in which the safe distance could not be guaranteed."""

from itertools import combinations
from math import dist

from lqmesh.scenario.scenario import Scenario
from lqmesh_agent.errors import InputError
from lqmesh_agent.model import Vector


def check_safety(scenario: Scenario) -> None:
    if scenario.safety is None:
        return
    models, size = scenario.models, scenario.states.shape[1]
    conflicts = {
        f"states of {size} coordinate(s): it needs points in the plane or in space": size
        not in (2, 3),
        "a linear plant, or Q and R: only integrators and unicycles move straight and can stop at once": any(
            model.kind == "linear" for model in models
        ),
        "a leader that moves, which gives way to nobody": any(
            model.observed or len(model.waypoints) > 1 for model in models
        ),
        "a spawn, since a newcomer knows of no obstacle": any(e.spawn for e in scenario.events),
        "run.heal, since all agents are linked already": scenario.run.heal,
        'averaging = "metropolis"': scenario.control.averaging == "metropolis",
    }
    for what in (what for what, applies in conflicts.items() if applies):
        raise InputError(f"[safety] does not go with {what}; remove one of them")
    lives = list(zip(scenario.timeline.lives, models, strict=True))
    distance = scenario.safety.distance
    # A real plant's state is a placeholder.
    starts = {life.id: life.state for life, model in lives if not model.driver}
    _require_apart(starts, distance, "start", "move them apart")
    if scenario.goal == "consensus":
        offsets = {life.id: model.offset or (0.0,) * size for life, model in lives}
        cure = 'give them offsets further apart, or set goal = "none" under [run]'
        _require_apart(offsets, distance, "would end", cure)


def _require_apart(points: dict[str, Vector], distance: float, when: str, cure: str) -> None:
    for one, other in combinations(points, 2):
        if (apart := dist(points[one], points[other])) < distance * (1 - 1e-12):
            raise InputError(
                f"safety.distance is {distance:g}, but agents {one!r} and {other!r} {when} "
                f"{apart:.4g} apart; {cure}"
            )
