"""What the theory says of a scenario before its run, and of a recorded one."""

from typing import TYPE_CHECKING

from lqmesh.recording.reader import Recording
from lqmesh.scenario.scenario import Scenario
from lqmesh_agent.errors import InputError
from lqmesh_agent.model import DIFFUSIVE

if TYPE_CHECKING:
    from lqmesh.theory.analysis import Analysis

_WARNINGS = {
    "diverge": "by their eigenvalues, these agents will diverge",
    "rest at the origin": "these agents will agree only by all coming to rest at the origin",
}


def outcome_warnings(scenario: Scenario) -> list[str]:
    if not any(m.kind == "linear" or m.law == DIFFUSIVE for m in set(scenario.first_models)):
        return []
    from lqmesh.theory.analysis import analyze  # SciPy is slow to load, and seldom needed here

    outcomes = {part.outcome for part in analyze(scenario, brief=True).parts}
    return [f"{text}; see `lqmesh analyze`" for name, text in _WARNINGS.items() if name in outcomes]


def prediction(recording: Recording, *, brief: bool = False) -> "Analysis | None":
    """Analyze the scenario that the recording holds. That loads no plugin and reads no file."""
    from lqmesh.loading.scenario_file import resolve
    from lqmesh.theory.analysis import analyze

    tables = recording.meta("scenario")
    if (
        not tables
        or recording.meta("centralized_gain")
        or {"file", "positions"} & {*tables["graph"], *tables["states"]}
    ):
        return None
    try:
        return analyze(resolve(tables, "recorded", recording.path.parent), brief=brief)
    except InputError:
        return None
