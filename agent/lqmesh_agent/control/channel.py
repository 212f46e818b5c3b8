"""What the channel delivers to one listener. `lqmesh.network.channel` is its form for arrays.

Every draw is a hash of the seed, the two ids and a step, so it repeats whatever the order of events.
"""

import math
from collections import deque
from typing import Any

from lqmesh_agent.config import LinkChannel

DELAY, LOSS, NOISE = range(3)
"""Which of a step's draws is meant. Noise takes two for each coordinate, from NOISE on."""
_MASK, _GOLDEN = 2**64 - 1, 0x9E3779B97F4A7C15

Message = tuple[int, list[float]]
"""The step in which it was sent, and its numbers."""


def stream(seed: int, *ids: str) -> int:
    """Return the key of one stream of draws."""
    from hashlib import blake2b  # it loads OpenSSL, which slows the forks that do not need it

    return int.from_bytes(blake2b(repr((seed, *ids)).encode(), digest_size=8).digest())


def draw(key: Any, step: Any, index: Any) -> Any:
    """Return a number in [0, 1) by SplitMix64, for integers or for arrays of uint64."""
    for part in step, index:
        key = (key + ((part + 1) * _GOLDEN & _MASK)) & _MASK
        key = (key ^ key >> 30) * 0xBF58476D1CE4E5B9 & _MASK
        key = (key ^ key >> 27) * 0x94D049BB133111EB & _MASK
        key ^= key >> 31
    return (key >> 11) / 2.0**53


def in_range(squared_distance: Any, reach: Any) -> Any:
    """Say whether a link counts at this distance, forgiving round-off."""
    return squared_distance <= reach * reach * (1 + 1e-12)


class LinkMemory:
    """The messages of one link, for as long as it brings one in every step."""

    def __init__(self, channel: LinkChannel, key: int, first: Message) -> None:
        self._rules, self._key = channel[:4], key
        self._history: deque[Message] = deque(maxlen=channel.most_delay + 1)
        self._first_step = first[0]
        self._newest = first

    def deliver(self, step: int, message: Message) -> Message:
        """Take the sender's message of this step, and return the one that the listener uses."""
        (least, most, loss, noise), key, history = self._rules, self._key, self._history
        history.append(message)
        delay = least if least == most else least + int(draw(key, step, DELAY) * (most - least + 1))
        message = history[-1 - delay] if delay < len(history) else history[0]
        if loss and message[0] != self._first_step and draw(key, message[0], LOSS) < loss:
            message = self._newest
        elif message[0] > self._newest[0]:
            self._newest = message
        return _noisy(message, noise, key) if noise else message


def _noisy(message: Message, noise: float, key: int) -> Message:
    sent, numbers = message
    return sent, [x + noise * _normal(key, sent, i) for i, x in enumerate(numbers)]


def _normal(key: int, step: int, coordinate: int) -> float:
    """Return a standard normal number, by Box and Muller's method."""
    radius = math.sqrt(-2 * math.log1p(-draw(key, step, NOISE + 2 * coordinate)))
    return radius * math.cos(math.tau * draw(key, step, NOISE + 2 * coordinate + 1))
