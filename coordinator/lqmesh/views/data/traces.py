"""A recording as curves with few enough points to draw."""

import math
from dataclasses import dataclass

import numpy as np

from lqmesh.network.agreement import disagreement
from lqmesh.recording.motion import motion
from lqmesh.recording.reader import WINDOW_VALUES, Recording
from lqmesh_agent.arrays import Floats
from lqmesh_agent.errors import InputError

TOTAL_POINTS = 300_000
MAX_POINTS, MIN_POINTS = 4000, 120
MAX_SUBSTEPS = 400


@dataclass
class Traces:
    ids: list[str]
    times: Floats
    states: Floats
    """Indexed by [time, agent, coordinate], with NaN where an agent has no row."""
    inputs: Floats
    """Indexed by [time, agent]: the input, or its size if it is a vector."""
    disagreement: Floats
    lateness: Floats
    """How late the latest agent reached each boundary, in wall seconds; NaN in lockstep."""
    input_size: int


def trace(recording: Recording, steps: range | None = None, points: int | None = None) -> Traces:
    """Fill in the exact motion of a short run; keep each bucket's extremes of a long one."""
    steps = recording.extent() if steps is None else steps
    if not steps:
        raise InputError(f"{recording.path} holds no rows yet")
    agents, size, period = recording.agents(), recording.state_size, recording.period
    points = points or int(np.clip(TOTAL_POINTS // (len(agents) * size), MIN_POINTS, MAX_POINTS))
    column = {agent.incarnation: i for i, agent in enumerate(agents)}
    substeps = int(np.clip(points // len(steps), 2, MAX_SUBSTEPS))
    bucket = math.ceil(2 * len(steps) / points)
    offsets = np.linspace(0, period, substeps) if bucket == 1 else np.zeros(1)
    span = bucket * max(1, WINDOW_VALUES // (4 * len(agents) * size * len(offsets) * bucket))
    input_size = 1
    pieces: list[tuple[Floats, ...]] = []
    for start in steps[::span]:
        window = recording.window(start, min(start + span, steps.stop))
        times = (window.steps[:, None] * period + offsets).ravel()
        states, inputs = (np.full((len(times), len(agents), n), np.nan) for n in (size, 1))
        spread, late = np.full((2, len(times)), np.nan)
        if window.agents:
            columns = [column[agent.incarnation] for agent in window.agents]
            x, u = (
                a.swapaxes(1, 2).reshape(len(times), len(columns), -1)
                for a in motion(window, offsets)
            )
            states[:, columns], spread = x, disagreement(x - window.offsets)
            late = np.repeat(np.fmax.reduce(window.lateness, axis=1), len(offsets))
            input_size = max(input_size, u.shape[-1])
            inputs[:, columns] = _one_curve(u)
        piece: tuple[Floats, ...] = (times, states, inputs[..., 0], spread, late)
        pieces.append(piece if bucket == 1 else tuple(extremes(values, bucket) for values in piece))
    times, states, inputs, spread, late = map(np.concatenate, zip(*pieces, strict=True))
    end = np.flatnonzero(~np.isnan(spread))[-1:].sum() + 1
    return Traces(
        [agent.id for agent in agents],
        times[:end],
        states[:end],
        inputs[:end],
        spread[:end],
        late[:end],
        input_size,
    )


def _one_curve(inputs: Floats) -> Floats:
    """Return a single input as it is, and the size of several."""
    if inputs.shape[-1] == 1:
        return inputs
    size = np.hypot.reduce(np.nan_to_num(inputs), axis=-1, keepdims=True)
    return np.where(np.isnan(inputs[..., :1]), np.nan, size)


def extremes(values: Floats, bucket: int) -> Floats:
    """Return each bucket's least and greatest value in the order of its trend: so spikes show."""
    starts = np.arange(0, len(values), bucket)
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    falling = values[starts] > values[np.minimum(starts + bucket, len(values)) - 1]
    pairs = np.stack([np.where(falling, high, low), np.where(falling, low, high)], axis=1)
    return pairs.reshape(-1, *values.shape[1:])
