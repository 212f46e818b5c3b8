"""Which neighbors count in a step, with what message and weight: the channel and weights stages."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

from lqmesh_agent.config import PLAIN, AgentConfig, LinkWeights
from lqmesh_agent.control.channel import LinkMemory, in_range, stream
from lqmesh_agent.errors import PlantFailure


class Contact(NamedTuple):
    """A link in use, as the dynamics see it."""

    id: str
    incarnation: int
    weights: LinkWeights = PLAIN
    sends: bool = False
    """Whether its samples end in a message of its law's."""


class Heard(NamedTuple):
    """The neighbors that count in one step."""

    ids: list[str]
    messages: list[list[float]]
    weights: list[float]
    sent_steps: list[int]
    degrees: list[float]
    listeners: int
    """How many agents hear this one."""


def wrong_length(sender: str, length: int, size: int) -> PlantFailure:
    return PlantFailure(
        f"the message of agent {sender!r} has the wrong length for this agent's law: "
        f"{length} number(s), not {size}"
    )


def require_size(heard: Heard, size: int) -> Heard:
    for sender, message in zip(heard.ids, heard.messages, strict=True):
        if len(message) != size:
            raise wrong_length(sender, len(message), size)
    return heard


class Phases:
    def __init__(self, lengths: Sequence[int]) -> None:
        self._ends = list(accumulate(lengths or (1,)))

    def at(self, step: int) -> int:
        return bisect_right(self._ends, step % self._ends[-1])


def in_phase(weights: Sequence[float], phase: int) -> float:
    return weights[phase % len(weights)]


class Hearing:
    def __init__(self, config: AgentConfig) -> None:
        self.phases = Phases(config.phases)
        self._id, self._channel, self._layout = config.id, config.channel, config.layout
        self._position_size = config.model.position_size(len(config.state))
        self._memories: dict[int, LinkMemory] = {}
        self._next_step = 0
        self._far: set[int] = set()

    def is_plain(self, contacts: list[Contact]) -> bool:
        """Say whether each sample counts once, and as it is."""
        return self._channel is None and all(c.weights == PLAIN and not c.sends for c in contacts)

    def hear(
        self, step: int, state: list[float], samples: list[Any], contacts: list[Contact]
    ) -> Heard:
        layout, channel, phase = self._layout, self._channel, self.phases.at(step)
        size, heard, listeners = layout.state_size, Heard([], [], [], [], [], 0), 0
        memories = self._memories if step == self._next_step else {}
        self._memories, self._next_step, self._far = {}, step + 1, set()
        for sample, (sender, incarnation, weights, sends) in zip(samples, contacts, strict=True):
            numbers = sample if isinstance(sample, list) else [sample]
            message, reach = (step, numbers[:size]), channel and channel.of(sender).range
            near = not reach or in_range(self._distance(state, numbers), reach)
            listeners += near and in_phase(weights.heard, phase) > 0
            if not near:
                self._far.add(incarnation)
            if sends:
                message = int(numbers[layout.sample_size]), numbers[layout.sample_size + 1 :]
                if message[0] < 0:
                    continue  # it has sent nothing yet
            if channel:
                memory = self._memories[incarnation] = memories.get(incarnation) or LinkMemory(
                    channel.of(sender), stream(channel.seed, self._id, sender), message
                )
                message = memory.deliver(step, message)
            if near and (weight := in_phase(weights.hears, phase)):
                heard.ids.append(sender)
                heard.sent_steps.append(message[0])
                heard.messages.append(message[1])
                heard.weights.append(weight)
                heard.degrees.extend(numbers[size : size + layout.has_degree])
        return heard._replace(listeners=listeners)

    def listeners(self, step: int, contacts: list[Contact]) -> int:
        """Count who will hear this step's message. Who is in range is known from the last step."""
        near = (contact for contact in contacts if contact.incarnation not in self._far)
        return sum(in_phase(contact.weights.heard, self.phases.at(step)) > 0 for contact in near)

    def _distance(self, state: list[float], sample: list[float]) -> float:
        """Return the square of the distance to a sample's sender."""
        other = sample[self._layout.sampled_position][: self._position_size]
        return sum((a - b) * (a - b) for a, b in zip(state, other, strict=False))
