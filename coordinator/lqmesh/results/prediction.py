"""What the theory says of a scenario before its run, and of a recorded one."""

from typing import TYPE_CHECKING

import numpy as np

from lqmesh.recording.format import Event
from lqmesh.recording.reader import Recording
from lqmesh.scenario.scenario import Scenario
from lqmesh_agent.errors import InputError
from lqmesh_agent.events import ending_of
from lqmesh_agent.model import DIFFUSIVE, LQ

if TYPE_CHECKING:
    from lqmesh.theory.analysis import Analysis

_WARNINGS = {
    "diverge": "by their eigenvalues, these agents will diverge",
    "rest at the origin": "these agents will agree only by all coming to rest at the origin",
}
_BRAKES = (
    'a constant reference brakes this moving group; set reference = "moving" under [control], '
    'or "constant" if that is meant'
)


def outcome_warnings(scenario: Scenario) -> list[str]:
    if not any(m.kind == "linear" or m.law == DIFFUSIVE for m in set(scenario.first_models)):
        return []
    from lqmesh.theory.analysis import analyze  # SciPy is slow to load, and seldom needed here

    outcomes = {part.outcome for part in analyze(scenario, brief=True).parts}
    found = [
        f"{text}; see `lqmesh analyze`" for name, text in _WARNINGS.items() if name in outcomes
    ]
    return found + [_BRAKES] * _is_braked(scenario)


def _is_braked(scenario: Scenario) -> bool:
    """Say whether plants that would move on together track a reference that stands still."""
    models, mean = scenario.first_models, scenario.states.mean(axis=0)
    led = any(len(model.waypoints) > 1 or model.observed for model in models)
    return any(
        model.law == LQ
        and not model.waypoints
        and np.any(model.A if led else np.array(model.A) @ mean)
        and "reference" not in scenario.keys_of(agent_id)
        for agent_id, model in zip(scenario.network.ids, models, strict=True)
        if model.A
    )


def recorded_scenario(recording: Recording) -> Scenario | None:
    """Return the scenario that the recording holds. That loads no plugin and reads no file."""
    from lqmesh.loading.scenario_file import resolve

    tables = recording.meta("scenario")
    if not tables or recording.meta("centralized_gain"):
        return None
    if {"file", "positions"} & {*tables["graph"], *tables["states"]}:
        return None
    try:
        return resolve(tables, "recorded", recording.path.parent)
    except InputError:
        return None


def prediction(recording: Recording, *, brief: bool = False) -> "Analysis | None":
    from lqmesh.theory.analysis import analyze

    scenario = recorded_scenario(recording)
    return analyze(scenario, brief=brief) if scenario else None


def first_change(events: list[Event]) -> int | None:
    """Return the first step at which the agents, their links or their gains were changed."""
    kinds = "joined", "linked", "unlinked", "reweighted", "evicted", "dropped", "absent", "tuned"
    changes = (e for e in events if e.kind in kinds or ending_of(e.kind).departs)
    return next((e.period for e in changes if e.period or e.kind not in ("joined", "linked")), None)
