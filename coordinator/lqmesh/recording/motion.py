"""The exact motion between boundaries, rebuilt from a recording's rows."""

import numpy as np

from lqmesh.recording.window import ModelGroup, Window
from lqmesh_agent.arrays import Floats
from lqmesh_agent.control import closed_loop
from lqmesh_agent.control.paths import on_path, path_velocity


def input_size(window: Window) -> int:
    size = window.context.state_size
    return max((group.model.input_size(size) for group in window.groups), default=size)


def motion(window: Window, after_s: Floats) -> tuple[Floats, Floats]:
    """Return the states and the inputs at the given times after each boundary.

    Both are indexed by [period, agent, time, coordinate]. Where no formula is known, as for a
    real plant, the state is a straight line and the input is the one at the boundary.
    """
    shape = (*window.states.shape[:2], len(after_s))
    states = np.full((*shape, window.context.state_size), np.nan)
    inputs = np.full((*shape, input_size(window)), np.nan)
    with np.errstate(all="ignore"):
        for group in window.groups:
            x, u = _group_motion(window, group, after_s)
            states[group.rows, group.columns] = x
            inputs[group.rows, group.columns, :, : u.shape[-1]] = u
    unstepped = np.isnan(window.references[..., 0])
    states[unstepped] = inputs[unstepped] = np.nan
    states[:, :, after_s == 0] = window.states[:, :, None]
    return states, inputs


def _group_motion(window: Window, group: ModelGroup, after_s: Floats) -> tuple[Floats, Floats]:
    model, context = group.model, window.context
    start = group.of(window.states)
    if context.centralized_gain is not None:
        return _centralized_motion(window, context.centralized_gain, after_s)
    if model.waypoints and not model.driver:
        times = window.periods[group.rows, None, None] * context.period + after_s
        velocity = path_velocity(model, times)
        return on_path(model, times), velocity[..., : 0 if model.B else None]
    if model.is_opaque:
        change = (group.of(window.next_states) - start)[:, :, None]
        inputs = group.of(window.extras)[:, :, None, : model.input_size(context.state_size)]
        return start[:, :, None] + change * after_s[:, None] / context.period, inputs
    flow, held = closed_loop.closed_loop_of(model), group.of(window.references)
    states = flow.move(start, held, after_s)
    return states, flow.input(states, held[:, :, None])


def _centralized_motion(window: Window, gain: float, after_s: Floats) -> tuple[Floats, Floats]:
    """x(τ) = e^(−γLτ)·x, on a graph that never changes."""
    laplacian = np.zeros((len(window.agents),) * 2)
    for segment in window.segments():
        laplacian[tuple(segment.arcs.T)] = -1
    values, vectors = np.linalg.eigh(laplacian - np.diag(laplacian.sum(axis=1)))
    modes = (vectors.T @ window.states)[:, :, None] * np.exp(-gain * np.outer(values, after_s))[
        ..., None
    ]
    states, inputs = (
        np.einsum("am,pmtc->patc", v, modes, optimize=True) for v in (vectors, vectors * values)
    )
    return states, -gain * inputs


def headings(window: Window) -> Floats:
    """Return each unicycle's heading at each boundary, and NaN for other agents."""
    result = np.full(window.states.shape[:2], np.nan)
    for group in window.groups:
        if group.model.kind == "unicycle":
            result[group.rows, group.columns] = group.of(window.extras)[
                ..., 2 * group.model.is_opaque
            ]
    return result
