"""The least distance between any two agents of a run."""

import numpy as np

from lqmesh.recording.motion import motion
from lqmesh.recording.reader import Recording
from lqmesh_agent.arrays import Floats

_STEPS_AT_ONCE = 256


class ClosestApproach:
    """Within a period, each agent is taken to go straight and evenly from its start to its end."""

    def __init__(self, ids: list[str]) -> None:
        self.distance: float | None = None
        self.step = 0
        self.points: dict[str, Floats] = {}
        """Where the two nearest agents were."""
        self._ids = ids

    def advance(self, first_step: int, starts: Floats, ends: Floats) -> None:
        """Take periods as arrays [step, agent, coordinate], with NaN for an absent agent."""
        one, other = np.triu_indices(len(self._ids), 1)
        moves = np.nan_to_num(ends - starts)
        apart, change = starts[:, one] - starts[:, other], moves[:, one] - moves[:, other]
        squares = (change * change).sum(axis=-1)
        share = np.clip(-(apart * change).sum(axis=-1) / np.where(squares, squares, 1), 0, 1)
        distances = np.linalg.norm(apart + share[..., None] * change, axis=-1)
        if np.isnan(distances).all():
            return
        row, pair = np.unravel_index(np.nanargmin(distances), distances.shape)
        if self.distance is None or distances[row, pair] < self.distance:
            self.distance, self.step = float(distances[row, pair]), first_step + int(row)
            points = starts[row] + share[row, pair] * moves[row]
            self.points = {self._ids[i]: points[i] for i in (one[pair], other[pair])}


def safe_distance(recording: Recording) -> float:
    """Return the distance that a run's agents were to keep, or 0."""
    models = (agent.about["model"] for agent in recording.agents()[:1])
    return float(max((model.get("safe_distance", 0) for model in models), default=0))


def who_left(recording: Recording) -> set[str | None]:
    return {event.agent for event in recording.events() if event.kind == "left"}


def closest_approach(recording: Recording) -> ClosestApproach:
    """An agent whose rows have ended stays where it was, unless it has left."""
    agents, extent, left = recording.agents(), recording.extent(), who_left(recording)
    closest, place = (
        ClosestApproach([a.id for a in agents]),
        {a.incarnation: i for i, a in enumerate(agents)},
    )
    stays = np.array([agent.id not in left for agent in agents])[:, None]
    last = np.full((len(agents), recording.state_size), np.nan)
    for first in extent[::_STEPS_AT_ONCE]:
        window = recording.window(first, min(first + _STEPS_AT_ONCE, extent.stop))
        columns = [place[agent.incarnation] for agent in window.agents]
        starts, ends = np.full((2, len(window.states), *last.shape), np.nan)
        starts[:, columns] = window.states
        ends[:, columns] = motion(window, np.array([recording.period]))[0][:, :, 0]
        for start, end in zip(starts, ends, strict=True):
            start[:] = np.where(np.isnan(start), last, start)
            start[np.isnan(end) & ~stays] = np.nan
            last = np.where(np.isnan(end), start, end)
        closest.advance(first, starts, ends)
    return closest
