"""How one agent moves through a period, in plain Python. `control.closed_loop` has it in numpy."""

from collections.abc import Callable
from math import atan2, cos, dist, exp, hypot, pi, sin, tau
from operator import mul
from typing import Any

from lqmesh_agent.control.gain import tracking_gain
from lqmesh_agent.model import DIFFUSIVE, Model

Motion = Callable[[list[float], list[float]], list[float]]
"""From a state and its reference, or the input that is held, to the next state."""

MAX_FLOAT_PRODUCTS = 64
"""With more products than this, a call of numpy is quicker than a loop."""


def motion_of(model: Model, period: float) -> Motion:
    if model.law_form == "control" or model.has_inner_law:
        return _under_held_input(model, period)
    if model.law == DIFFUSIVE:
        held = _under_held_input(model, period)
        return lambda x, pull: held(x, limited(model, [model.coupling * own for own in pull]))
    return _linear(model, period) if model.kind == "linear" else _integrator(model, period)


def limited(model: Model, inputs: list[float]) -> list[float]:
    """Clip each input. A unicycle's limit is on its speed, which keeps its direction."""
    if not model.input_limit:
        return inputs
    if model.kind == "unicycle":
        limit = model.input_limit[0]
        return [u * limit / max(hypot(*inputs), limit) for u in inputs]
    limits = model.input_limit * (len(inputs) // len(model.input_limit))
    return [min(max(u, -limit), limit) for u, limit in zip(inputs, limits, strict=True)]


def turned(heading: float, dx: float, dy: float, look_ahead: float) -> float:
    """Return a unicycle's heading after its point has moved by (dx, dy). See `paths.turned`."""
    angle = (heading - atan2(dy, dx) + pi) % tau - pi
    shrink = exp(-hypot(dx, dy) / look_ahead)
    return heading - angle + 2 * atan2(shrink * sin(angle / 2), cos(angle / 2))


def _integrator(model: Model, period: float) -> Motion:
    """ẋ = g·(x − a). Under a limit L it runs at L until |x − a| = L/|g|, and decays from there."""
    gain = tracking_gain(model.q, model.r, model.alpha)
    decay, unicycle, limits = exp(gain * period), model.kind == "unicycle", model.input_limit

    def free(state: list[float], reference: list[float]) -> list[float]:
        moved = []
        for i, a in enumerate(reference):
            moved.append(a + decay * (state[i] - a))
        return moved

    def within_limits(state: list[float], reference: list[float]) -> list[float]:
        moved = []
        for i, a in enumerate(reference):
            error, limit = state[i] - a, limits[i % len(limits)]
            distance = dist(state, reference) if unicycle else abs(error)
            if (at_limit_s := distance / limit + 1 / gain) > 0:
                at_limit_s = min(at_limit_s, period)
                error -= error / distance * limit * at_limit_s
                moved.append(a + exp(gain * (period - at_limit_s)) * error)
            else:
                moved.append(a + decay * error)
        return moved

    return within_limits if model.input_limit else free


def _under_held_input(model: Model, period: float) -> Motion:
    def integrate(state: list[float], inputs: list[float]) -> list[float]:
        moved = []
        for i, x in enumerate(state):
            moved.append(x + period * inputs[i])
        return moved

    if model.A is None:
        return integrate
    import numpy as np

    from lqmesh_agent.control.closed_loop import discretize

    (phi,), (psi,) = discretize(np.array(model.A), np.array(model.B), np.array([period]))
    return _product(np.hstack([phi, psi]))


def _linear(model: Model, period: float) -> Motion:
    import numpy as np

    from lqmesh_agent.control.closed_loop import LinearLoop, closed_loop_of

    loop, after_s = closed_loop_of(model), np.array([period])
    assert isinstance(loop, LinearLoop)
    (phi,), (psi,) = loop.transitions(after_s)
    free = _product(np.hstack([phi, psi]))
    if not model.input_limit:
        return free
    clip_test = _product(loop.clip_test(period))

    def within_limits(state: list[float], reference: list[float]) -> list[float]:
        if max(map(abs, clip_test(state, reference))) <= 1:
            return free(state, reference)
        with np.errstate(all="ignore"):
            return list(loop.move(np.array(state), np.array(reference), after_s)[0].tolist())

    return within_limits


def _product(matrix: Any) -> Motion:
    """Return the map (x, v) → matrix·[x; v]."""
    import numpy as np

    def on_arrays(x: list[float], v: list[float]) -> list[float]:
        with np.errstate(all="ignore"):
            return list(matrix.dot(x + v).tolist())

    def in_floats(x: list[float], v: list[float]) -> list[float]:
        both, result = x + v, []
        for row in rows:
            result.append(sum(map(mul, row, both)))
        return result

    if matrix.size > MAX_FLOAT_PRODUCTS:
        return on_arrays
    rows = matrix.tolist()
    return in_floats
