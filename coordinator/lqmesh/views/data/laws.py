"""What the laws have logged and sent, and the distance from the goal, thinned for drawing."""

import math
from typing import NamedTuple

import numpy as np

from lqmesh.recording.reader import Recording
from lqmesh.util.wording import model_time, number, short_name
from lqmesh.views.data.traces import MAX_POINTS, MIN_POINTS, TOTAL_POINTS, extremes
from lqmesh_agent.arrays import Floats

MAX_LOGS = 4


class LawTraces(NamedTuple):
    times: Floats
    logs: dict[str, Floats]
    """By name, as [time, agent]."""
    sent: Floats | None
    """Rows of (time, agent) for the messages, if any law has its own."""


def law_traces(recording: Recording) -> LawTraces:
    steps, names = recording.extent(), recording.log_names()[:MAX_LOGS]
    column = {agent.incarnation: i for i, agent in enumerate(recording.agents())}
    sends = any(agent.about["model"].get("sends") for agent in recording.agents())
    bucket = math.ceil(len(steps) / np.clip(TOTAL_POINTS // len(column), MIN_POINTS, MAX_POINTS))
    span, pieces, sent = bucket * max(1, TOTAL_POINTS // (bucket * len(column))), [], set()
    for start in steps[::span] if names or sends else ():
        stop = min(start + span, steps.stop)
        values = np.full((stop - start, 1 + len(names), len(column)), np.nan)
        values[:, 0] = np.arange(start, stop)[:, None] * recording.period
        for step, incarnation, name, value in recording.logs(start, stop):
            if name in names and incarnation in column:
                values[step - start, 1 + names.index(name), column[incarnation]] = value
        pieces.append(values if bucket == 1 else extremes(values, bucket))
        calls = recording.messages(start, stop)
        sent |= {
            (k - k % bucket, column[i])
            for k, i, _, data in calls
            if data is not None and i in column
        }
    whole = np.concatenate(pieces) if pieces else np.zeros((0, 1, 1))
    logs = {name: whole[:, 1 + i] for i, name in enumerate(names)}
    points = np.reshape(sorted(sent), (-1, 2)) * [recording.period, 1]
    return LawTraces(whole[:, 0, 0], logs, points if sends else None)


def goal_trace(recording: Recording) -> tuple[Floats, Floats] | None:
    """Return times and distances, if the goal is another than consensus."""
    rows = recording.goal_distances(max(1, len(recording.extent()) // MAX_POINTS))
    if recording.meta("goal") in ("consensus", "none") or not rows:
        return None
    steps, distances = np.array(rows, float).T
    return steps * recording.period, distances


def goal_in_words(recording: Recording, has_gaps: bool) -> str | None:
    """Give the verdict on a goal other than consensus."""
    name, goal = recording.meta("goal", "consensus"), recording.meta("verdict", {}).get("goal")
    if name in ("consensus", "none"):
        return None
    if has_gaps or not goal or goal["error"]:
        verdict = (goal or {}).get("error") or "unknown" + ", since rows are missing" * has_gaps
    elif goal["period"] is None:
        verdict = f"not reached (distance {number(goal['distance'], 3)})"
    else:
        verdict = f"reached from {model_time(goal['period'], recording.period):g} s on"
    return f"goal {short_name(name)}: {verdict}"
