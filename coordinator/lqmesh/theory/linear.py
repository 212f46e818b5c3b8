"""General linear agents, for which the paper proves nothing: the eigenvalues decide."""

from typing import Literal, NamedTuple

import numpy as np

from lqmesh.agreement import disagreement
from lqmesh.theory.integrators import DENSE_AGENTS, Piece
from lqmesh_agent import flows
from lqmesh_agent.arrays import Floats
from lqmesh_agent.model import DIFFUSIVE, Model

Outcome = Literal["agree", "rest at the origin", "stay apart", "diverge"]
DENSE_STATES = 1200
"""The most coordinates, over all agents of a part, for which the whole step is decomposed."""
MARGIN = 1e-9


class Verdict(NamedTuple):
    outcome: Outcome
    contraction: float
    """The largest modulus of a mode in which the agents differ."""
    value: Floats | None


def judge(piece: Piece, tolerance: float) -> Verdict | None:
    """Return None for a part that is too large, unless its agents are all alike."""
    alike = len({flows.flow_of(model) for model in piece.models}) == 1
    if alike and not piece.leaders.any() and len(piece.states) <= DENSE_AGENTS:
        return _judge_alike(piece, tolerance)
    return _judge_whole(piece, tolerance) if piece.states.size <= DENSE_STATES else None


def _step(model: Model, size: int, period: float) -> tuple[Floats, Floats]:
    """Return the matrices of an agent's next state in its own state and in its pull Σ w·(yⱼ − y)."""
    flow, identity = flows.flow_of(model), np.eye(size)
    if model.waypoints:
        return identity, 0 * identity
    if model.law == DIFFUSIVE:
        return identity, model.coupling * period * identity
    if isinstance(flow, flows.LinearFlow):
        (phi,), (psi,) = flow.transitions(np.array([period]))
        return phi + psi, psi
    return identity, -np.expm1(-flow.pace * period) * identity


def _judge_alike(piece: Piece, tolerance: float) -> Verdict | None:
    """The network splits into one small system for each eigenvalue of G."""
    own, pull = _step(piece.models[0], piece.states.shape[1], piece.period)
    apart = _radius(own - (1 - piece.averaging_spectrum()[1:, None, None]) * pull)
    if max(apart, _radius(own)) > 1 + MARGIN:
        return Verdict("diverge", apart, None)
    if np.abs(piece.offsets @ own.T - piece.offsets).max() > MARGIN:  # the plant resists its offset
        whole = _judge_whole(piece, tolerance) if piece.states.size <= DENSE_STATES else None
        return whole and whole._replace(contraction=apart)
    if apart > 1 - MARGIN:
        return Verdict("stay apart", apart, None)
    if _radius(own) < 1 - MARGIN:
        return Verdict("rest at the origin", apart, np.zeros(len(own)))
    mean = np.average(piece.states - piece.offsets, axis=0, weights=1 / piece.coupling[1])
    return Verdict("agree", apart, _settled(own, mean))


def _judge_whole(piece: Piece, tolerance: float) -> Verdict:
    (count, size), (laplacian, scale) = piece.states.shape, piece.coupling
    own, pull = map(
        np.array, zip(*(_step(model, size, piece.period) for model in piece.models), strict=True)
    )
    coupled = -np.einsum("ij,iab->iajb", scale[:, None] * laplacian.toarray(), pull).reshape(
        count * size, -1
    )
    step = coupled + np.einsum("ij,iab->iajb", np.eye(count), own).reshape(count * size, -1)
    if not np.isfinite(step).all():
        return Verdict("diverge", float(np.finfo(float).max), None)
    # A leader's coordinates are inputs to the others, not modes.
    free = np.repeat(~piece.leaders, size)
    values, vectors = np.linalg.eig(step[free][:, free])
    shapes = vectors.reshape(int(free.sum()) // size, size, -1) if free.any() else vectors[:, None]
    differ = piece.leaders.any() | (np.abs(shapes - shapes[:1]).max(axis=(0, 1), initial=0) > 1e-6)
    apart = float(np.abs(values[differ]).max(initial=0))
    if np.abs(values).max(initial=0) > 1 + MARGIN:
        return Verdict("diverge", apart, None)
    affine = np.block(
        [[step, -coupled @ piece.offsets.reshape(-1, 1)], [np.zeros((1, len(step))), 1]]
    )
    final = _settled(affine, np.append(piece.targets, 1))
    aligned = None if final is None else final[:-1].reshape(count, size) - piece.offsets
    if aligned is None or disagreement(aligned) > tolerance:
        return Verdict("stay apart", apart, None)
    if np.abs(values).max(initial=0) < 1 - MARGIN and not (
        piece.leaders.any() or piece.offsets.any()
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
