"""The exact motion between boundaries, rebuilt from a recording's rows."""

import numpy as np

from lqmesh.network.centralized import CentralizedLoop
from lqmesh.recording.window import ModelGroup, Window
from lqmesh_agent.arrays import Floats
from lqmesh_agent.control import closed_loop
from lqmesh_agent.control.paths import on_path, path_velocity


def input_size(window: Window) -> int:
    size = window.context.state_size
    return max((group.model.input_size(size) for group in window.groups), default=size)


def motion(window: Window, after_s: Floats) -> tuple[Floats, Floats]:
    """Return the states and the inputs at the given times after each boundary.

    Both are indexed by [step, agent, time, coordinate]. Where no formula is known, as for a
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
        arcs = next(window.segments()).arcs  # the graph of such a run never changes
        return CentralizedLoop(arcs, context.centralized_gain).motion(window.states, after_s)
    if model.waypoints and not model.driver:
        times = window.steps[group.rows, None, None] * context.period + after_s
        velocity = path_velocity(model, times)
        return on_path(model, times), velocity[..., : 0 if model.B else None]
    if model.is_opaque:
        change = (group.of(window.next_states) - start)[:, :, None]
        inputs = group.of(window.extras)[:, :, None, model.layout(context.state_size).inputs]
        return start[:, :, None] + change * after_s[:, None] / context.period, inputs
    loop, reference = closed_loop.closed_loop_of(model), group.of(window.references)
    if model.law_form == "control":
        reference = group.of(window.extras)[..., model.layout(context.state_size).inputs]
    states = loop.move(start, reference, after_s)
    return states, loop.input(states, loop.reference_after(reference, after_s))
