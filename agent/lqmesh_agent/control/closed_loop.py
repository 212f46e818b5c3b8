"""How each kind of agent moves while it tracks a reference, for many agents and times at once."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from lqmesh_agent.arrays import Floats
from lqmesh_agent.control.gain import tracking_gain
from lqmesh_agent.control.saturation import ClippedMotion
from lqmesh_agent.model import DIFFUSIVE, Model

MAX_SCREENING_POINTS = 2000


class ClosedLoop:
    """States and references have the shape [..., n]. Results gain an axis: [..., time, n]."""

    pace = 0.0
    """The fastest rate in the motion, in 1/s, which says how finely to sample it."""

    def __init__(self, model: Model) -> None:
        self.model = model

    def gains(self) -> dict[str, Any]:
        return {}

    def demand(self, state: Floats, reference: Floats) -> Floats:
        """Return the input that the law asks for, before any limit."""
        raise NotImplementedError

    def input(self, state: Floats, reference: Floats) -> Floats:
        return limited(self.model, self.demand(state, reference))

    def move(self, state: Floats, reference: Floats, after_s: Floats) -> Floats:
        raise NotImplementedError

    def reference_after(self, reference: Floats, after_s: Floats) -> Floats:
        """Return what a boundary's reference has become at each later time."""
        return reference[..., None, :]

    def reference_for(self, state: Floats, demand: Floats) -> Floats:
        """For integrators, return the reference at which the law asks for this input."""
        raise NotImplementedError

    def progress(self, after_s: Floats) -> tuple[Floats, Floats]:
        """For integrators with no limit, return c(τ) and its derivative in x(τ) = x + c(τ)·pull."""
        raise NotImplementedError

    def step_matrices(self, size: int, period: float) -> tuple[Floats, Floats]:
        """Return M and N in x(T) = M·x + N·pull, if no input reaches its limit."""
        return np.eye(size), self.progress(np.array(period))[0] * np.eye(size)


def tracking_progress(gain: Floats | float, after_s: Floats | float) -> Floats:
    """Return 1 − e^(gτ), the part of the way to its reference that an integrator has covered."""
    return np.asarray(-np.expm1(gain * after_s))


def limited(model: Model, inputs: Floats) -> Floats:
    """Clip each input. A unicycle's limit is on its speed, which keeps its direction."""
    if not model.input_limit:
        return inputs
    limit = np.array(model.input_limit)
    if model.kind != "unicycle":
        return np.clip(inputs, -limit, limit)
    speed = np.linalg.norm(inputs, axis=-1, keepdims=True)
    result: Floats = inputs * limit / np.maximum(speed, limit)
    return result


class IntegratorLoop(ClosedLoop):
    """ẋ = g·(x − a). Under a limit L it runs at L until |x − a| = L/|g|, and decays from there."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._gain = tracking_gain(model.q, model.r, model.alpha)
        self.pace = -self._gain

    def demand(self, state: Floats, reference: Floats) -> Floats:
        return self._gain * (state - reference)

    def reference_for(self, state: Floats, demand: Floats) -> Floats:
        return state - demand / self._gain

    def progress(self, after_s: Floats) -> tuple[Floats, Floats]:
        return tracking_progress(self._gain, after_s), self.pace * np.exp(self._gain * after_s)

    def move(self, state: Floats, reference: Floats, after_s: Floats) -> Floats:
        reference, times = reference[..., None, :], after_s[:, None]
        error = state[..., None, :] - reference
        if not self.model.input_limit:
            # math.exp, so that the last bit is that of an agent's own step.
            decays: Floats = np.reshape([math.exp(self._gain * t) for t in after_s], (-1, 1))
            return reference + decays * error
        limit = np.array(self.model.input_limit)
        unicycle = self.model.kind == "unicycle"
        distance = np.linalg.norm(error, axis=-1, keepdims=True) if unicycle else np.abs(error)
        at_limit_s = np.clip(distance / limit - 1 / self.pace, 0, times)
        direction = error / np.where(distance > 0, distance, 1)
        result: Floats = reference + np.exp(self._gain * (times - at_limit_s)) * (
            error - direction * limit * at_limit_s
        )
        return result


class DiffusiveLoop(ClosedLoop):
    """The classic sampled law, which holds the input u = k·Σ(xⱼ − xᵢ) itself."""

    def demand(self, state: Floats, reference: Floats) -> Floats:
        return self.model.coupling * np.broadcast_to(reference, state.shape)

    def reference_for(self, state: Floats, demand: Floats) -> Floats:
        return demand / self.model.coupling

    def progress(self, after_s: Floats) -> tuple[Floats, Floats]:
        return self.model.coupling * after_s, np.full_like(after_s, self.model.coupling)

    def move(self, state: Floats, reference: Floats, after_s: Floats) -> Floats:
        return state[..., None, :] + after_s[:, None] * self.input(state, reference)[..., None, :]


class HeldInput(ClosedLoop):
    """A plant under an input that is held for the period. That input stands for the reference."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._transitions: dict[bytes, tuple[Floats, Floats]] = {}
        self.pace = float(np.abs(np.linalg.eigvals(np.array(model.A))).max()) if model.A else 0.0

    def demand(self, state: Floats, reference: Floats) -> Floats:
        return np.broadcast_to(reference, (*state.shape[:-1], reference.shape[-1]))

    def reference_for(self, state: Floats, demand: Floats) -> Floats:
        return demand

    def move(self, state: Floats, reference: Floats, after_s: Floats) -> Floats:
        model, inputs = self.model, limited(self.model, reference)
        if model.A is None:
            return state[..., None, :] + after_s[:, None] * inputs[..., None, :]
        if (key := after_s.tobytes()) not in self._transitions:
            self._transitions[key] = discretize(np.array(model.A), np.array(model.B), after_s)
        return _propagate(*self._transitions[key], state, inputs)


class LinearLoop(ClosedLoop):
    """ẋ = Ax + Bu with u = K1·x + K2·a: a matrix exponential, piece by piece if an input is clipped."""

    def __init__(self, model: Model) -> None:
        from lqmesh_agent.control.riccati import tracker

        super().__init__(model)
        self._a, self._b = np.array(model.A), np.array(model.B)
        self._k1, self._k2, _, _ = tracker(
            self._a, self._b, *cost_weights(model, len(self._a)), model.alpha
        )
        self._closed = self._a + self._b @ self._k1
        self._drift = np.zeros_like(self._a)
        """The reference moves by ȧ = drift·a."""
        self.pace = float(np.abs(np.linalg.eigvals(self._closed)).max())
        self._transitions: dict[bytes, tuple[Floats, Floats]] = {}
        self.clip_test = functools.lru_cache(16)(self._clip_test)

    def gains(self) -> dict[str, Any]:
        return {"K1": self._k1.tolist(), "K2": self._k2.tolist()}

    def demand(self, state: Floats, reference: Floats) -> Floats:
        return state @ self._k1.T + reference @ self._k2.T

    def step_matrices(self, size: int, period: float) -> tuple[Floats, Floats]:
        (phi,), (psi,) = self.transitions(np.array([period]))
        return phi + psi, psi

    def transitions(self, after_s: Floats) -> tuple[Floats, Floats]:
        """Return Φ and Ψ in x(τ) = Φ·x + Ψ·a for each time, if no input is clipped."""
        if (key := after_s.tobytes()) not in self._transitions:
            self._transitions[key] = self._discretize(after_s)
        return self._transitions[key]

    def _discretize(self, after_s: Floats) -> tuple[Floats, Floats]:
        return discretize(self._closed, self._b @ self._k2, after_s)

    def move(self, state: Floats, reference: Floats, after_s: Floats) -> Floats:
        moved = self._move_freely(state, reference, after_s)
        if self.model.input_limit and after_s.max() > 0:
            gain, limit = np.hstack([self._k1, self._k2]), np.array(self.model.input_limit)
            clipped = ClippedMotion(self._a, self._b, self._drift, gain, limit, self.pace)
            for index in np.argwhere(self._may_clip(state, reference, float(after_s.max()))):
                place = tuple(index)
                moved[place] = clipped.move(state[place], reference[place], after_s)
        return moved

    def _move_freely(self, state: Floats, reference: Floats, after_s: Floats) -> Floats:
        return _propagate(*self.transitions(after_s), state, reference)

    def _may_clip(self, state: Floats, reference: Floats, span_s: float) -> Any:
        both = np.concatenate([state, reference], axis=-1)
        near = np.abs(both @ self.clip_test(span_s).T) > 1
        return np.isfinite(both).all(axis=-1) & near.any(axis=-1)

    def _clip_test(self, span_s: float) -> Floats:
        """Return a matrix S, such that no input is clipped if all of |S·[x; a]| is 1 at most.

        Its rows are the inputs on a grid so fine that none can gain the last tenth between points.
        """
        points, basis = 4 + math.ceil(8 * self.pace * span_s), np.eye(2 * len(self._a))
        if points > MAX_SCREENING_POINTS:
            return 1e150 * basis  # only a plant at rest passes
        times, (state, reference) = np.linspace(0, span_s, points), np.hsplit(basis, 2)
        path = self._move_freely(state, reference, times)
        demand = self.demand(path, self.reference_after(reference, times))
        shares: Floats = demand / (0.9 * np.array(self.model.input_limit))
        return shares.reshape(len(basis), -1).T


class MovingReferenceLoop(LinearLoop):
    """The reference moves as the free plant does, ȧ = Aa, and u = K1·(x − a)."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._k2, self._drift = -self._k1, self._a
        # A real plant asks for ever new times, so the cache must be bounded.
        self._free_motion = functools.lru_cache(16)(
            lambda times: discretize(self._a, self._b, np.frombuffer(times))[0]
        )
        self.pace = max(self.pace, float(np.abs(np.linalg.eigvals(self._a)).max()))

    def reference_after(self, reference: Floats, after_s: Floats) -> Floats:
        free = self._free_motion(after_s.tobytes())
        return np.asarray(np.einsum("tij,...j->...ti", free, reference))

    def _discretize(self, after_s: Floats) -> tuple[Floats, Floats]:
        closed = discretize(self._closed, self._b, after_s)[0]
        return closed, self._free_motion(after_s.tobytes()) - closed


def _propagate(phi: Floats, psi: Floats, state: Floats, held: Floats) -> Floats:
    moved = np.einsum("tij,...j->...ti", phi, state) + np.einsum("tij,...j->...ti", psi, held)
    return np.asarray(moved)


def discretize(a: Floats, b: Floats, after_s: Floats) -> tuple[Floats, Floats]:
    """Return Φ and Ψ in x(τ) = Φ·x + Ψ·v for ẋ = a·x + b·v with a constant v, for each time."""
    from scipy.linalg import expm

    size, inputs = b.shape
    joint = np.block([[a, b], [np.zeros((inputs, size + inputs))]])
    with np.errstate(all="ignore"):
        transition = np.asarray(expm(after_s[:, None, None] * joint), float)
    return transition[:, :size, :size], transition[:, :size, size:]


def cost_weights(model: Model, state_size: int) -> tuple[Floats, Floats]:
    q = np.array(model.Q) if model.Q else model.q * np.eye(state_size)
    return q, np.array(model.R) if model.R else model.r * np.eye(model.input_size(state_size))


def closed_loop_of(model: Model) -> ClosedLoop:
    """Return the closed loop of a model whose law runs once a period. Offsets play no part in it."""
    return _closed_loop_of(replace(model, offset=(), law_options="{}", heading=0.0, waypoints=()))


@functools.lru_cache(256)
def _closed_loop_of(model: Model) -> ClosedLoop:
    if model.law_form == "control":
        return HeldInput(model)
    if model.law == DIFFUSIVE:
        return DiffusiveLoop(model)
    if model.kind != "linear":
        return IntegratorLoop(model)
    return MovingReferenceLoop(model) if model.reference == "moving" else LinearLoop(model)
