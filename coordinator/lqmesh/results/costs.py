"""The paper's two costs, as a recorded run has realized them, between boundaries too."""

import numpy as np

from lqmesh.network.costs import quadrature
from lqmesh.recording.motion import motion
from lqmesh.recording.reader import WINDOW_VALUES, Recording
from lqmesh.recording.window import ModelGroup, Segment, Window
from lqmesh_agent.arrays import Floats
from lqmesh_agent.control import closed_loop
from lqmesh_agent.model import Matrix


def realized_costs(recording: Recording) -> dict[str, float] | None:
    """Return the `neighborhood` and `edge` costs over the recorded periods, if they are finite."""
    totals = np.zeros(2)
    with np.errstate(all="ignore"):
        for window in recording.windows(values=WINDOW_VALUES // 8):
            totals += _window_costs(window)
    if not np.isfinite(totals).all():
        return None
    return {"neighborhood": float(totals[0]), "edge": float(totals[1])}


def _window_costs(window: Window) -> Floats:
    context = window.context
    paces = [
        closed_loop.closed_loop_of(r.model).pace for r in window.groups if not r.model.is_opaque
    ]
    if context.centralized_gain is not None:
        paces = [context.centralized_gain * len(window.agents)]
    after_s, weights = quadrature(context.period, max(paces, default=0.0))
    states, inputs = motion(window, after_s)
    states -= window.offsets[:, None]
    totals, segments = np.zeros(2), list(window.segments())
    for group in window.groups:
        model = group.model
        own_inputs = group.of(inputs)[..., : model.input_size(context.state_size)]
        totals += _integral(own_inputs, model.R or model.r, weights)
        for segment in segments:
            totals += _state_costs(states, group, segment, weights)
    return totals


def _state_costs(states: Floats, group: ModelGroup, segment: Segment, weights: Floats) -> Floats:
    arcs = segment.arcs[np.isin(segment.arcs[:, 0], group.columns) & (segment.arcs[:, 1] >= 0)]
    first, stop = (
        max(group.rows.start, segment.rows.start),
        min(group.rows.stop, segment.rows.stop),
    )
    totals, weight = np.zeros(2), group.model.Q or group.model.q
    if not len(arcs):
        return totals
    starts = np.flatnonzero(np.diff(arcs[:, 0], prepend=-1))  # an agent's arcs stand together
    members = 1 + np.diff(starts, append=len(arcs))[:, None, None]
    batch = max(1, WINDOW_VALUES // (len(arcs) * states[0, 0].size))
    for row in range(first, stop, batch):
        rows = states[row : min(row + batch, stop)]
        apart = rows[:, arcs[:, 0]] - rows[:, arcs[:, 1]]
        off_average = np.add.reduceat(apart, starts, axis=1) / members
        totals += _integral(off_average, weight, weights), _integral(apart, weight, weights)
    return totals


def _integral(values: Floats, weight: Matrix | float, weights: Floats) -> float:
    """Integrate vᵀ·weight·v over [period, agent, time, coordinate], passing over missing rows."""
    weighted = values * weight if isinstance(weight, float | int) else values @ np.array(weight)
    return float(np.nansum(weighted * values, axis=(0, 1)).sum(axis=1) @ weights)
