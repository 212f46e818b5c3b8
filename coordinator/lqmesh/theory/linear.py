"""General linear agents, for which the paper proves nothing: the eigenvalues decide."""

from typing import Literal, NamedTuple

import numpy as np

from lqmesh.network.agreement import disagreement
from lqmesh.theory.component import DENSE_AGENTS, Component
from lqmesh.theory.cycle import DENSE_STATES, Cycle
from lqmesh_agent.arrays import Floats
from lqmesh_agent.control import closed_loop

Outcome = Literal["agree", "rest at the origin", "stay apart", "diverge"]
MARGIN = 1e-9


class Verdict(NamedTuple):
    outcome: Outcome
    contraction: float
    """The largest modulus of a mode in which the agents differ."""
    value: Floats | None


def judge(component: Component, tolerance: float) -> Verdict | None:
    """Return None for a part that is too large, unless its agents are all alike."""
    alike = len({closed_loop.closed_loop_of(model) for model in component.models}) == 1
    if (
        alike
        and component.is_symmetric
        and not component.leaders.any()
        and len(component.states) <= DENSE_AGENTS
    ):
        return _judge_alike(component, tolerance)
    return _judge_whole(component, tolerance)


def _judge_alike(component: Component, tolerance: float) -> Verdict | None:
    """The network splits into one small system for each eigenvalue of G."""
    loop = closed_loop.closed_loop_of(component.models[0])
    own, pull = loop.step_matrices(component.states.shape[1], component.period)
    apart = _radius(own - (1 - component.averaging_spectrum()[1:, None, None]) * pull)
    if max(apart, _radius(own)) > 1 + MARGIN:
        return Verdict("diverge", apart, None)
    if (
        np.abs(component.offsets @ own.T - component.offsets).max() > MARGIN
    ):  # the plant resists its offset
        whole = (
            _judge_whole(component, tolerance) if component.states.size <= DENSE_STATES else None
        )
        return whole and whole._replace(contraction=apart)
    if apart > 1 - MARGIN:
        return Verdict("stay apart", apart, None)
    if _radius(own) < 1 - MARGIN:
        return Verdict("rest at the origin", apart, np.zeros(len(own)))
    mean = np.average(
        component.states - component.offsets, axis=0, weights=1 / component.coupling[1]
    )
    return Verdict("agree", apart, _settled(own, mean))


def _judge_whole(component: Component, tolerance: float) -> Verdict | None:
    (count, size), offsets = component.states.shape, component.offsets
    if (
        component.states.size > DENSE_STATES
        or (cycle := Cycle(component, size)).width > DENSE_STATES
    ):
        return None
    affine = cycle.matrix(cycle.own @ offsets.ravel() - offsets.ravel())
    step, per_step = affine[:-1, :-1], 1 / sum(cycle.lengths)
    if not np.isfinite(step).all():
        return Verdict("diverge", float(np.finfo(float).max), None)
    # A leader's coordinates are inputs to the others, not modes.
    free = np.tile(np.repeat(~component.leaders, size), cycle.depth)
    values, vectors = np.linalg.eig(step[free][:, free])
    shapes = vectors.reshape(int(free.sum()) // size, size, -1) if free.any() else vectors[:, None]
    shapes = shapes[: int((~component.leaders).sum())]
    differ = component.leaders.any() | (
        np.abs(shapes - shapes[:1]).max(axis=(0, 1), initial=0) > 1e-6
    )
    apart = float(np.abs(values[differ]).max(initial=0) ** per_step)
    if np.abs(values).max(initial=0) > 1 + MARGIN:
        return Verdict("diverge", apart, None)
    start = np.append(np.tile((component.targets - offsets).ravel(), cycle.depth), 1)
    final = _settled(affine, start)
    aligned = None if final is None else final[: count * size].reshape(count, size)
    # Agents that move on together settle nowhere, but all modes in which they differ die away.
    if final is None and apart < 1 - MARGIN and np.abs(affine[:-1, -1]).max() < MARGIN:
        return Verdict("agree", apart, None)
    if aligned is None or disagreement(aligned) > tolerance:
        return Verdict("stay apart", apart, None)
    if np.abs(values).max(initial=0) < 1 - MARGIN and not (
        component.leaders.any() or component.offsets.any()
    ):
        return Verdict("rest at the origin", apart, np.zeros(size))
    return Verdict("agree", apart, aligned.mean(axis=0))


def _radius(matrices: Floats) -> float:
    if not np.isfinite(matrices).all():
        return float(np.finfo(float).max)
    return float(np.abs(np.linalg.eigvals(matrices)).max(initial=0))


def _settled(step: Floats, start: Floats) -> Floats | None:
    """Return the limit of stepᵏ·start by repeated squaring, or None if it keeps moving."""
    power, state = step, start
    for _ in range(40):
        state, previous = power @ state, state
        noise = 1e-11 * np.abs(start).max()
        if max(np.abs(state - previous).max(), np.abs(step @ state - state).max()) <= noise:
            return state
        power = power @ power
    return None
