"""The safety stage: buffered Voronoi cells (Zhou, Wang, Bandyopadhyay and Schwager, 2017).

In each period an agent heads straight for a point of its cell: the points on its own side of each
bisector, by half the safe distance. A cell is convex, so the distance holds between boundaries too.
"""

import math
from typing import Any

import numpy as np
from scipy.optimize import nnls

from lqmesh_agent.arrays import Floats
from lqmesh_agent.model import Model

RECENT_STEPS = 100
"""An agent counts as blocked if the cell has held it back within this many steps."""
_UP = np.array([0.1, 0.2, 1.0]) / math.sqrt(1.05)
"""The axis of the right turn in space. It is askew, so that vertical motion turns too."""
_ROUND_OFF = 1e-9


def has_stopped(kind: str, cause: str | None) -> bool:
    """Say whether a link's end shows that the other agent has stopped where it was."""
    return (kind, cause) == ("evicted", "closed") or cause in ("stopped", "finished", "halted")


class Guard:
    def __init__(self, model: Model, period: float) -> None:
        self._model, self._period = model, period
        self._seen: dict[str, tuple[int, Floats]] = {}
        """Each other agent's newest position that came on time, and its step."""
        self._late: dict[str, int] = {}
        self._stopped: dict[str, int] = {}
        self._gone: set[str] = set()
        self._cell: tuple[Floats, Floats, Floats] | None = None
        """The points x with normals·(x − origin) ≤ bounds. None while the agent must stand still."""
        self._step, self._blocked_step = 0, -math.inf

    @property
    def blocked(self) -> bool:
        return self._step - self._blocked_step < RECENT_STEPS

    def note(self, step: int, kind: str, detail: dict[str, Any]) -> None:
        """Take one of the agent's events, or that a neighbor's sample is "late"."""
        if kind == "late":
            self._late[detail["peer"]] = step
        elif kind == "unlinked" and detail["cause"] == "left":
            self._gone.add(detail["peer"])
        elif kind in ("evicted", "unlinked") and has_stopped(kind, detail["cause"]):
            self._stopped.setdefault(detail["peer"], step)

    def look(self, step: int, x: Floats, positions: dict[str, Floats]) -> None:
        """Work out this period's cell from the other agents' samples."""
        self._step, self._cell = step, None
        for name, position in positions.items():
            if self._late.get(name) != step:
                self._seen[name] = step, position
                self._stopped.pop(name, None)
                self._gone.discard(name)
        if len(self._seen.keys() | self._gone) < self._model.watched:
            return
        live, normals, bounds = [], [np.empty((0, len(x)))], [np.empty(0)]
        for name in sorted(self._seen.keys() - self._gone):
            seen_step, position = self._seen[name]
            if seen_step == step:
                live.append(position - x)
                continue
            if name not in self._stopped:
                return  # the other may be anywhere by now
            periods = self._stopped[name] - seen_step + 1
            walls = self._obstacle(position - x, periods * self._period * self._model.safe_speed)
            if walls is None:
                return
            normals.append(walls[0])
            bounds.append(walls[1])
        if live:
            distances = np.linalg.norm(live, axis=1)
            if not distances.all():
                return
            normals.append(np.array(live) / distances[:, None])
            bounds.append((distances - self._model.safe_distance) / 2)
        self._cell = x, np.vstack(normals), np.concatenate(bounds)

    def _obstacle(self, toward: Floats, doubt: float) -> tuple[Floats, Floats] | None:
        """Return the cell's walls against an agent that stopped within `doubt` of its last sample."""
        distance = float(np.linalg.norm(toward))
        gap = distance - self._model.safe_distance - doubt
        if gap >= -_ROUND_OFF * distance:
            return toward[None] / distance, np.array([gap])
        if distance <= doubt:
            return None
        # This near, allow only the directions that lead away from every place where it may be.
        sides = np.linalg.svd(toward[None])[2][1:]
        corners = sides if len(sides) == 1 else np.array([sides[0] + sides[1], sides[0] - sides[1]])
        spread = math.tan(math.asin(doubt / distance))
        normals = toward / distance + spread * np.vstack([corners, -corners])
        return normals / np.linalg.norm(normals, axis=1)[:, None], np.zeros(len(normals))

    def steer(self, x: Floats, demand: Floats, horizon_s: float) -> Floats:
        """Return the safe input near a demand. An input u leads straight to x + horizon·u at most."""
        if self._cell is None:
            self._blocked_step = self._step
            return np.zeros_like(demand)
        origin, normals, bounds = self._cell
        bounds = np.maximum(bounds - normals @ (x - origin), 0) / horizon_s
        wanted = self._shortened(demand)
        if (normals @ wanted <= bounds).all():
            return wanted
        # The more of its way is blocked, the further the agent turns right, up to a right angle.
        lost = 1 - _nearest(wanted, normals, bounds) @ wanted / (wanted @ wanted or math.inf)
        if lost > 0.1:
            self._blocked_step = self._step
        right = np.array([wanted[1], -wanted[0]]) if len(x) == 2 else np.cross(wanted, _UP)
        turned = math.cos(lost * math.pi / 2) * wanted + math.sin(lost * math.pi / 2) * right
        return self._shortened(_nearest(turned, normals, bounds))

    def _shortened(self, u: Floats) -> Floats:
        """Scale an input into its limits. Clipping each coordinate would bend the path."""
        model, speed = self._model, math.hypot(*u)
        excess = speed / model.safe_speed
        if model.input_limit:
            sizes = speed if model.kind == "unicycle" else np.abs(u)
            excess = max(excess, float(np.max(sizes / np.array(model.input_limit))))
        return u / excess if excess > 1 else u


def _nearest(point: Floats, normals: Floats, bounds: Floats) -> Floats:
    """Return the nearest point with normals·v ≤ bounds, by Lawson and Hanson's least-distance method."""
    scale = math.hypot(*point)
    # The origin is allowed, so the answer is no longer than the point, and far walls play no part.
    near = bounds < scale
    normals, bounds = normals[near], bounds[near] / (scale or 1.0)
    if not near.any():
        return point
    matrix = np.vstack([-normals.T, normals @ point / scale - bounds])
    target = np.eye(len(matrix))[-1]
    try:
        residual = matrix @ nnls(matrix, target, maxiter=100 + 30 * len(bounds))[0] - target
    except (RuntimeError, ValueError):
        return np.zeros_like(point)
    found: Floats = point / scale - residual[:-1] / residual[-1]
    # Safety must not rest on the solver.
    return found * scale if (normals @ found <= bounds + 1e-13).all() else np.zeros_like(point)
