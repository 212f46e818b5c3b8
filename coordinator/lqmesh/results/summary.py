"""What a run or a simulation came to."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from lqmesh.network.agreement import disagreement, round_off_note
from lqmesh.network.graph import connected_parts
from lqmesh.recording.reader import Recording
from lqmesh.results.closest import closest_approach, safe_distance
from lqmesh.results.costs import realized_costs
from lqmesh.results.gaps import Gap, find_gaps
from lqmesh.results.goal import Goal
from lqmesh.util.wording import model_time
from lqmesh_agent.arrays import Floats, plain
from lqmesh_agent.model import State


@dataclass
class Part:
    agents: list[str]
    consensus: bool
    disagreement: float
    value: State


@dataclass
class Summary:
    agents: int
    """How many were alive at the end."""
    periods: int
    consensus: bool
    disagreement: float | None
    final: dict[str, State]
    exact: bool
    held_samples: int
    evictions: int
    startup_seconds: float
    run_seconds: float
    gain: float | None = None
    """The agents' gain, if they all have the same."""
    consensus_value: State | None = None
    consensus_time: float | None = None
    costs: dict[str, float] | None = None
    """The realized `neighborhood` and `edge` costs, which need a recording."""
    parts: list[Part] = field(default_factory=list)
    overruns: int = 0
    dropped_messages: int = 0
    failures: dict[str, str] = field(default_factory=dict)
    recording: str | None = None
    recording_complete: bool | None = None
    gaps: list[Gap] = field(default_factory=list)
    goal: dict[str, Any] = field(default_factory=dict)
    """Its `name`, the `distance` at the end, whether it was `reached`, and the `time` since when."""
    messages: int | None = None
    """Over all agents, the steps in which one sent something new."""
    closest: float | None = None
    """Under `[safety]`, the least distance between two agents. A run needs a whole recording for it."""
    jammed: list[str] = field(default_factory=list)
    """If the goal was missed, the agents that the safety stage was still holding back."""

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {
            name: [vars(x) for x in getattr(self, name)] for name in ("parts", "gaps")
        }


class FinalStates(NamedTuple):
    """The agents that were alive at the end."""

    ids: list[str]
    states: Floats
    offsets: Floats
    edges: ArrayLike
    gains: set[float | None]
    leaders: np.ndarray


def summarize(
    final: FinalStates,
    periods: int,
    counts: Mapping[str, int],
    tolerance: float,
    startup_s: float,
    run_s: float,
) -> Summary:
    ids, aligned = final.ids, final.states - final.offsets

    def judge(members: list[int]) -> Part:
        spread, mean = float(disagreement(aligned[members])), plain(aligned[members].mean(axis=0))
        return Part([ids[i] for i in members], spread <= tolerance, spread, mean)

    whole = judge(list(range(len(ids)))) if ids else None
    return Summary(
        agents=len(ids),
        periods=periods,
        consensus=bool(whole and whole.consensus),
        disagreement=whole.disagreement if whole else None,
        final=dict(zip(ids, map(plain, final.states), strict=True)),
        exact=not (counts.get("held_samples") or counts.get("doubts") or counts.get("unknown")),
        held_samples=counts.get("held_samples", 0),
        evictions=counts.get("evictions", 0),
        startup_seconds=startup_s,
        run_seconds=run_s,
        gain=next(iter(final.gains)) if len(final.gains) == 1 else None,
        consensus_value=whole.value if whole and whole.consensus else None,
        parts=[judge(part) for part in connected_parts(len(ids), final.edges)],
        overruns=counts.get("overruns", 0),
        dropped_messages=sum(n for name, n in counts.items() if name.startswith("dropped_")),
    )


def add_goal(
    summary: Summary, goal: Goal, final: FinalStates, tolerance: float, blocked: list[str]
) -> None:
    """Add the verdict of a goal that has taken the final states. What is unknown is None."""
    known = goal.name != "none" and goal.error is None
    reached = goal.distance is not None and goal.distance <= tolerance if known else None
    summary.goal = {"name": goal.name, "distance": goal.distance, "reached": reached, "time": None}
    summary.jammed = blocked if reached is False else []
    if note := goal.error or (reached is False and round_off_note(tolerance, final.states)):
        summary.goal["note"] = note
    if goal.error:
        summary.failures["goal"] = goal.error


def consult_recording(summary: Summary, path: Path) -> None:
    """Add what only the recording knows, if it holds the whole run."""
    summary.recording, summary.recording_complete = str(path), False
    if not path.is_file():
        return
    with Recording(path) as recording:
        summary.gaps = find_gaps(recording)
        if not summary.gaps and recording.agents():
            summary.recording_complete, summary.costs = True, realized_costs(recording)
            if safe_distance(recording):
                summary.closest = closest_approach(recording).distance
            settled = recording.meta("verdict", {}).get("consensus_period")
            if summary.consensus and settled is not None:
                summary.consensus_time = model_time(settled, recording.period)
            if summary.goal["reached"] and (since := goal_step(recording)) is not None:
                summary.goal["time"] = model_time(since, recording.period)


def goal_step(recording: Recording) -> int | None:
    """Return the step from which the run has stayed at its goal."""
    verdict = recording.meta("verdict", {})
    if recording.meta("goal", "consensus") == "consensus":
        return cast(int | None, verdict.get("consensus_period"))
    return cast(int | None, verdict.get("goal", {}).get("period"))
