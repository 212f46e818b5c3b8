"""The paper's two costs, as a recorded run has realized them, between boundaries too."""

import numpy as np

from lqmesh.network.costs import COSTS, cost_map, quadrature
from lqmesh.recording.motion import motion
from lqmesh.recording.reader import WINDOW_VALUES, Recording
from lqmesh.recording.window import ModelGroup, Segment, Window
from lqmesh_agent.arrays import Floats
from lqmesh_agent.control.closed_loop import closed_loop_of
from lqmesh_agent.model import Matrix


def realized_costs(recording: Recording) -> dict[str, float] | None:
    """Return each cost over the recorded steps, if they are finite."""
    totals = np.zeros(len(COSTS))
    with np.errstate(all="ignore"):
        for window in recording.windows():
            totals += _window_costs(window)
    return dict(zip(COSTS, totals.tolist(), strict=True)) if np.isfinite(totals).all() else None


def _window_costs(window: Window) -> Floats:
    context = window.context
    paces = [closed_loop_of(g.model).pace for g in window.groups if not g.model.is_opaque]
    if context.centralized_gain is not None:
        paces = [context.centralized_gain * len(window.agents)]
    after_s, weights = quadrature(context.period, max(paces, default=0.0))
    graphs = [graph for segment in window.segments() for graph in window.graphs(segment)]
    # The motion at all the times at once would take many times the window's memory.
    batch = max(1, WINDOW_VALUES // window.states.size)
    times = (slice(first, first + batch) for first in range(0, len(after_s), batch))
    return np.asarray(sum(_costs_at(window, graphs, after_s[own], weights[own]) for own in times))


def _costs_at(window: Window, segments: list[Segment], after_s: Floats, weights: Floats) -> Floats:
    states, inputs = motion(window, after_s)
    states, totals = states.swapaxes(1, 2) - window.offsets, np.zeros(len(COSTS))
    for group in window.groups:
        model = group.model
        own_inputs = group.of(inputs)[..., : model.input_size(window.context.state_size)]
        totals += _integral(own_inputs.swapaxes(1, 2), model.R or model.r, weights)
        for segment in segments:
            totals += _state_costs(states, group, segment, weights)
    return totals


def _state_costs(states: Floats, group: ModelGroup, segment: Segment, weights: Floats) -> Floats:
    arcs = segment.arcs
    arcs = arcs.where(np.isin(arcs.listeners, group.columns) & (arcs.sources >= 0))
    first, stop = max(group.rows.start, segment.rows.start), min(group.rows.stop, segment.rows.stop)
    totals, weight = np.zeros(len(COSTS)), group.model.Q or group.model.q
    if not len(arcs):
        return totals
    maps = [cost_map(name, arcs) for name in COSTS]
    batch = max(1, WINDOW_VALUES // (len(arcs) * states[0, :, 0].size))
    for row in range(first, stop, batch):
        rows = states[row : min(row + batch, stop)]
        totals += [_integral(own.apply(rows), weight, weights) for own in maps]
    return totals


def _integral(values: Floats, weight: Matrix | float, weights: Floats) -> float:
    """Integrate vᵀ·weight·v over [step, time, agent, coordinate], passing over missing rows."""
    weighted = values * weight if isinstance(weight, float | int) else values @ np.array(weight)
    return float(np.nansum(weighted * values, axis=(0, 2, 3)) @ weights)
