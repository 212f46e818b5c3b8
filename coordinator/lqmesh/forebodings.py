"""Warnings before a run of agents for which the paper promises nothing."""

from lqmesh.scenario.model import Scenario
from lqmesh_agent.model import DIFFUSIVE

_WARNINGS = {
    "diverge": "by their eigenvalues, these agents will diverge",
    "rest at the origin": "these agents will agree only by all coming to rest at the origin",
}


def forebodings(scenario: Scenario) -> list[str]:
    if not any(m.kind == "linear" or m.law == DIFFUSIVE for m in set(scenario.first_models)):
        return []
    from lqmesh.theory.analysis import analyze  # SciPy is slow to load, and seldom needed here

    outcomes = {part.outcome for part in analyze(scenario, brief=True).parts}
    return [f"{text}; see `lqmesh analyze`" for name, text in _WARNINGS.items() if name in outcomes]
