"""The safety stage: buffered Voronoi cells (Zhou, Wang, Bandyopadhyay and Schwager, 2017).

In each period an agent heads straight for a point of its cell: the points on its own side of each
bisector, by half the safe distance. A cell is convex, so the distance holds between boundaries too.
Its walls are the half-planes that bound it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from lqmesh_agent.arrays import Floats
from lqmesh_agent.control.closed_loop import closed_loop_of
from lqmesh_agent.model import Model

RECENT_STEPS = 100
"""An agent counts as blocked if the cell has held it back within this many steps."""
_UP = np.array([0.1, 0.2, 1.0]) / math.sqrt(1.05)
"""The axis of the right turn in space. It is askew, so that vertical motion turns too."""
_ROUND_OFF = 1e-9
_SLACK = 1e-13
"""By how much an input may violate a wall, relative to the input that was asked for."""


def has_stopped(kind: str, cause: str | None) -> bool:
    """Say whether a link's end shows that the other agent has stopped where it was."""
    return (kind, cause) == ("evicted", "closed") or cause in ("stopped", "finished", "halted")


class Cells(NamedTuple):
    """For each agent, the points x with normals·(x − origin) ≤ bounds, as arrays [agent, ...]."""

    rows: dict[str, int]
    origins: Floats
    normals: Floats
    bounds: Floats
    stuck: np.ndarray
    """Whether the agent must stand still."""


class Guard:
    """The stage of one agent, or of all the agents of a simulation, which see the same positions.

    An agent's numbers do not depend on how many others are worked out with it, down to the last
    bit. Dense avoidance is chaotic, and would amplify round-off between a run and its simulation.
    """

    def __init__(self, model: Model, period: float) -> None:
        self._model, self._period = model, period
        self._seen: dict[str, tuple[int, list[float]]] = {}
        """Each agent's newest position that came on time, and its step."""
        self._late: dict[str, int] = {}
        self._stopped: dict[str, int] = {}
        self._gone: set[str] = set()
        self._step = 0
        self._blocked: dict[str, int] = {}
        """The last step in which its cell held each agent back."""

    def has_blocked(self, name: str) -> bool:
        return self._step - self._blocked.get(name, -math.inf) < RECENT_STEPS

    def note(self, step: int, kind: str, detail: dict[str, Any]) -> None:
        """Take an event, or that a neighbor's sample is "late"."""
        if kind == "late":
            self._late[detail["peer"]] = step
        elif kind == "unlinked" and detail["cause"] == "left":
            self._gone.add(detail["peer"])
        elif kind in ("evicted", "unlinked") and has_stopped(kind, detail["cause"]):
            self._stopped.setdefault(detail["peer"], step)

    def look(self, step: int, positions: dict[str, list[float]], own: list[str]) -> None:
        """Work out this period's cells of the agents `own`, from all the sampled positions."""
        self._step, model = step, self._model
        for name, position in positions.items():
            if self._late.get(name) != step:
                self._seen[name] = step, position
                self._stopped.pop(name, None)
                self._gone.discard(name)
        names = sorted(self._seen.keys() - self._gone)
        places = np.array([self._seen[name][1] for name in names])
        radii = np.array([self._uncertainty(name) for name in names])
        itself = [names.index(name) for name in own]
        toward = places - places[itself, None]
        distances = _length(toward)
        distances[np.arange(len(own)), itself] = np.inf
        stuck = (distances <= radii).any(axis=1) | np.isnan(radii).any()
        # Nobody moves until each other agent has been seen once.
        stuck |= len(self._seen.keys() | self._gone) <= model.watched
        normals = toward / np.where(distances > 0, distances, 1)[..., None]
        gaps = distances - model.safe_distance - radii
        bounds = np.where(radii > 0, gaps, gaps / 2)  # a live agent takes half of each gap
        close = (radii > 0) & (gaps < -_ROUND_OFF * distances) & ~stuck[:, None]
        for other in np.flatnonzero(close.any(axis=0)):
            cones = np.zeros((len(own), 2 * places.shape[1] - 2, places.shape[1]))
            for i in np.flatnonzero(close[:, other]):
                cones[i] = _away_from(normals[i, other], radii[other] / distances[i, other])
                bounds[i, other] = np.inf
            normals = np.concatenate([normals, cones], axis=1)
            bounds = np.hstack([bounds, np.where(cones.any(axis=-1), 0, np.inf)])
        rows = {name: i for i, name in enumerate(own)}
        self._cells = Cells(rows, places[itself], normals, bounds, stuck)

    def _uncertainty(self, name: str) -> float:
        """Return how far an agent may be from where it was seen, or NaN if it may be anywhere."""
        if (seen_step := self._seen[name][0]) == self._step:
            return 0.0
        periods = self._stopped.get(name, math.nan) - seen_step + 1
        return periods * self._period * self._model.safe_speed

    def references(self, model: Model, names: list[str], chosen: Any) -> list[list[float]]:
        """Return the safe references near those that the laws of agents of one model have chosen."""
        loop, cells, wanted = closed_loop_of(model), self._cells, np.array(chosen)
        x = cells.origins[[cells.rows[name] for name in names]]
        demand = loop.demand(x, wanted)
        safe = self.steer(model, names, x, demand, 1 / loop.pace if loop.pace else self._period)
        unchanged = (safe == demand).all(axis=1, keepdims=True)
        return list(np.where(unchanged, wanted, loop.reference_for(x, safe)).tolist())

    def steer(
        self, model: Model, names: list[str], x: ArrayLike, demand: ArrayLike, horizon_s: float
    ) -> Floats:
        """Return the safe inputs near the demands. An input u leads to x + horizon·u at most."""
        cells = self._cells
        rows = [cells.rows[name] for name in names]
        normals, stuck = cells.normals[rows], cells.stuck[rows]
        room = cells.bounds[rows] - _along(normals, np.asarray(x) - cells.origins[rows])
        bounds, safe = np.maximum(room, 0) / horizon_s, _shortened(model, np.asarray(demand))
        blocked = stuck.astype(float)
        if (held := (_along(normals, safe) > bounds).any(axis=1) & ~stuck).any():
            detour, blocked[held] = _detour(safe[held], normals[held], bounds[held])
            safe[held] = _shortened(model, detour)
        safe[stuck] = 0
        self._blocked.update((names[i], self._step) for i in np.flatnonzero(blocked > 0.1))
        return safe


def _length(vectors: Floats) -> Floats:
    return np.asarray(np.sqrt((vectors * vectors).sum(axis=-1)))


def _along(normals: Floats, vectors: Floats) -> Floats:
    """Return each wall's normal times its agent's vector. A matrix product's rounding would vary."""
    return np.asarray((normals * vectors[:, None]).sum(axis=-1))


def _away_from(direction: Floats, sine: float) -> Floats:
    """Return walls that allow only directions away from a near obstacle's whole ball of uncertainty."""
    sides = np.linalg.svd(direction[None])[2][1:]
    corners = sides if len(sides) == 1 else np.array([sides[0] + sides[1], sides[0] - sides[1]])
    normals = direction + math.tan(math.asin(sine)) * np.vstack([corners, -corners])
    return np.asarray(normals / _length(normals)[:, None])


def _shortened(model: Model, inputs: Floats) -> Floats:
    """Scale inputs into their limits. Clipping each coordinate would bend the path."""
    speeds = _length(inputs)[:, None]
    excess = np.maximum(speeds / model.safe_speed, 1)
    if model.input_limit:
        sizes = speeds if model.kind == "unicycle" else np.abs(inputs)
        excess = np.maximum(excess, (sizes / model.input_limit).max(axis=1, keepdims=True))
    return np.asarray(inputs / excess)


def _detour(wanted: Floats, normals: Floats, bounds: Floats) -> tuple[Floats, Floats]:
    """Return allowed inputs, and the part of each agent's way that is blocked.

    The more of its way is blocked, the further an agent turns right, up to a right angle.
    """
    squares = (wanted * wanted).sum(axis=1)
    kept = (_nearest(wanted, normals, bounds) * wanted).sum(axis=1)
    blocked = 1 - kept / np.where(squares > 0, squares, np.inf)
    right = wanted[:, ::-1] * [1, -1] if wanted.shape[1] == 2 else np.cross(wanted, _UP)
    turns = np.array([(math.cos(a), math.sin(a)) for a in (blocked * math.pi / 2).tolist()])
    return _nearest(turns[:, :1] * wanted + turns[:, 1:] * right, normals, bounds), blocked


def _nearest(points: Floats, normals: Floats, bounds: Floats) -> Floats:
    """Return for each agent the nearest point with normals·v ≤ bounds."""
    # Mostly that lies on the one wall which is passed furthest, and needs no solver.
    excess, scales = _along(normals, points) - bounds, _length(points)
    worst = np.arange(len(points)), excess.argmax(axis=1)
    found: Floats = points - np.maximum(excess[worst], 0)[:, None] * normals[worst]
    outside = (_along(normals, found) > bounds + _SLACK * scales[:, None]).any(axis=1)
    for i in np.flatnonzero(outside & (bounds < scales[:, None]).any(axis=1)):
        # The origin is allowed, so the answer is no longer than the point: far walls play no part.
        near, scale = bounds[i] < scales[i], scales[i]
        found[i] = scale * _least_distance(
            points[i] / scale, normals[i, near], bounds[i, near] / scale
        )
    return found


def _least_distance(point: Floats, normals: Floats, bounds: Floats) -> Floats:
    """Return the nearest point with normals·v ≤ bounds, by Lawson and Hanson's method."""
    matrix = np.vstack([-normals.T, normals @ point - bounds])
    target = np.eye(len(matrix))[-1]
    try:
        residual = matrix @ nnls(matrix, target, maxiter=100 + 30 * len(bounds))[0] - target
    except (RuntimeError, ValueError):
        return np.zeros_like(point)
    found: Floats = point - residual[:-1] / residual[-1]
    # Safety must not rest on the solver.
    return found if (normals @ found <= bounds + _SLACK).all() else np.zeros_like(point)
