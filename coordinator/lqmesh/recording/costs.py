"""The paper's two costs, as a recorded run has realized them, between boundaries too."""

import math

import numpy as np

from lqmesh.recording.motion import motion
from lqmesh.recording.reader import WINDOW_VALUES, Recording
from lqmesh.recording.window import Regime, Segment, Window
from lqmesh_agent import flows
from lqmesh_agent.arrays import Floats
from lqmesh_agent.model import Matrix


def quadrature(period: float, pace: float) -> tuple[Floats, Floats]:
    """Return times and weights that integrate products of decays up to `pace` over one period.

    These are Gauss–Legendre panels, which double in length as the fast decays die away.
    """
    reach = pace * period
    panels = 1 + math.ceil(math.log2(max(reach, 1)))
    edges = np.array([0, *(period / 2.0**i for i in reversed(range(panels)))])
    order = 2 if reach < 1e-3 else 4 if reach < 0.2 else 10
    # Golub and Welsch's construction spares each run the import of numpy.polynomial.
    steps = np.arange(1, order)
    nodes, vectors = np.linalg.eigh(np.diag(steps / np.sqrt(4 * steps**2 - 1), -1))
    weights = 2 * vectors[0] ** 2
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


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
    paces = [flows.flow_of(r.model).pace for r in window.regimes if not r.model.is_opaque]
    if context.centralized_gain is not None:
        paces = [context.centralized_gain * len(window.agents)]
    after_s, weights = quadrature(context.period, max(paces, default=0.0))
    states, inputs = motion(window, after_s)
    states -= window.offsets[:, None]
    totals, segments = np.zeros(2), list(window.segments())
    for regime in window.regimes:
        model = regime.model
        own_inputs = regime.of(inputs)[..., : model.input_size(context.state_size)]
        totals += _integral(own_inputs, model.R or model.r, weights)
        for segment in segments:
            totals += _state_costs(states, regime, segment, weights)
    return totals


def _state_costs(states: Floats, regime: Regime, segment: Segment, weights: Floats) -> Floats:
    arcs = segment.arcs[np.isin(segment.arcs[:, 0], regime.columns) & (segment.arcs[:, 1] >= 0)]
    first, stop = (
        max(regime.rows.start, segment.rows.start),
        min(regime.rows.stop, segment.rows.stop),
    )
    totals, weight = np.zeros(2), regime.model.Q or regime.model.q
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
