"""What the channel delivers on every arc. `lqmesh_agent.control.channel` is its form for one."""

from collections.abc import Hashable, Sequence

import numpy as np

from lqmesh.network.graph import Arcs
from lqmesh_agent.arrays import Floats, Ints
from lqmesh_agent.config import Channel
from lqmesh_agent.control.channel import DELAY, LOSS, NOISE, draw, in_range, stream

_NO_STEP = -2


def reaches(arcs: Arcs, ids: Sequence[str], channels: Sequence[Channel | None]) -> Floats:
    """Return the range of each arc, given each listener's channel."""
    own = ((channels[i], ids[j]) for i, j in arcs.pairs.tolist())
    return np.array([(channel and channel.of(source).range) or np.inf for channel, source in own])


def are_near(own: Floats, heard: Floats, sizes: Ints, reach: Floats) -> np.ndarray:
    """Say which arcs are in range, from the true states [..., arc, coordinate] at their ends.

    `sizes` says for each arc how many coordinates are a position. A missing state counts as near.
    """
    apart = np.where(np.arange(own.shape[-1]) < sizes[:, None], own - heard, 0)
    return np.asarray(in_range(np.nan_to_num(apart * apart).sum(axis=-1), reach))


class ChannelArrays:
    """The memories of all links. An arc keeps its own for as long as it is there in every step."""

    def __init__(self, state_size: int) -> None:
        self._place: dict[Hashable, int] = {}
        self._history = np.zeros((1, 0, 1 + state_size))
        """[step modulo its length, arc]: the step in which a message was sent, and its numbers."""
        self._newest = np.zeros((0, 1 + state_size))
        self._steps = np.zeros((0, 3), np.int64)
        """For each arc, its first and last step, and the step that sent its first message."""

    def rewire(
        self,
        arcs: Arcs,
        names: Sequence[Hashable],
        ids: Sequence[str],
        channels: Sequence[Channel | None],
    ) -> None:
        """`names` tells arcs apart from call to call. `channels` has each listener's."""
        pairs = [(channels[i] or Channel(), ids[i], ids[j]) for i, j in arcs.pairs.tolist()]
        self._keys = np.array([stream(own.seed, i, j) for own, i, j in pairs], np.uint64)
        rules = np.reshape([own.of(j)[:4] for own, _, j in pairs], (-1, 4))
        self._least, self._most, self._loss, self._noise = rules.T
        old = np.array([self._place.get(name, -1) for name in names], np.int64)
        self._place, kept = {name: i for i, name in enumerate(names)}, old >= 0
        width, depth = (
            self._newest.shape[1],
            max(len(self._history), int(rules[:, 1].max(initial=0)) + 1),
        )
        history, newest = np.zeros((depth, len(old), width)), np.zeros((len(old), width))
        steps = np.full((len(old), 3), _NO_STEP)
        newest[kept], steps[kept] = self._newest[old[kept]], self._steps[old[kept]]
        recent = int(steps[:, 1].max(initial=0)) - np.arange(len(self._history))
        history[np.ix_(recent % depth, kept)] = self._history[recent % len(recent)][:, old[kept]]
        self._history, self._newest, self._steps = history, newest, steps

    def forget(self, step: int, unknown: np.ndarray) -> None:
        """Make what some arcs carried before this step unknown, because their rows are missing."""
        self._history[:, unknown] = self._newest[unknown] = np.nan
        self._history[:, unknown, 0] = self._newest[unknown, 0] = 0
        # With a random delay, an old message that is unknown may be newer than a known one.
        self._newest[unknown & (self._most > self._least), 0] = step - 1
        self._steps[unknown] = step - len(self._history), step - 1, _NO_STEP

    def deliver(self, step: int, sent: Ints, numbers: Floats, present: np.ndarray) -> Floats:
        """Take each arc's message of this step, and return the numbers that its listener uses."""
        messages, steps, keys = np.column_stack([sent, numbers]), self._steps, self._keys
        begins = present & (steps[:, 1] != step - 1)
        steps[begins, 0], steps[begins, 2], self._newest[begins] = (
            step,
            sent[begins],
            messages[begins],
        )
        steps[present, 1] = step
        self._history[step % len(self._history)] = messages
        delay = self._least
        if (self._most > delay).any():
            delay = delay + np.floor(draw(keys, step, DELAY) * (self._most - delay + 1))
        due = np.maximum(step - delay.astype(np.int64), steps[:, 0])
        used = self._history[due % len(self._history), np.arange(len(keys))]
        if self._loss.any():
            lost = draw(keys, used[:, 0].astype(np.uint64), LOSS) < self._loss
            lost &= used[:, 0] != steps[:, 2]
            newer = present & ~lost & ~(used[:, 0] <= self._newest[:, 0])
            used[lost], self._newest[newer] = self._newest[lost], used[newer]
        if not self._noise.any():
            return np.asarray(used[:, 1:])
        at = keys[:, None], used[:, :1].astype(np.uint64)
        index = (NOISE + 2 * np.arange(numbers.shape[1])).astype(np.uint64)
        normal = np.sqrt(-2 * np.log1p(-draw(*at, index))) * np.cos(
            2 * np.pi * draw(*at, index + 1)
        )
        return np.asarray(used[:, 1:] + self._noise[:, None] * normal)
