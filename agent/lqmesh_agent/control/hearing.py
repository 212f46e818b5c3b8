"""Which neighbors count in a step, with what message and weight: the channel and weights stages."""

from bisect import bisect_right
from collections.abc import Container, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

from lqmesh_agent.config import PLAIN, AgentConfig, Channel, LinkWeights
from lqmesh_agent.control.channel import LinkMemory, in_range, stream
from lqmesh_agent.errors import PlantFailure

NOT_SENT = -1
"""Stands for the step of a message until a law has sent its first."""


class Contact(NamedTuple):
    """A link in use, as the dynamics see it."""

    id: str
    incarnation: int
    weights: LinkWeights = PLAIN
    sends: bool = False
    """Whether its law appends a message of its own to each sample."""


@dataclass(slots=True)
class Sources:
    """The neighbors that count in a step. It is reused while unchanged, so callers cache by identity."""

    places: list[int]
    """Where each one is among the contacts."""
    ids: list[str]
    weights: list[float]
    listeners: int
    """How many agents hear this one."""
    any_sends: bool = False
    """Whether a message may be a law's own, and so of any length."""


@dataclass(slots=True)
class Heard:
    """What each source has delivered in one step."""

    sources: Sources
    messages: list[list[float]]
    sent_steps: list[int]
    degrees: list[float]


NOTHING_HEARD = Heard(Sources([], [], [], 0), [], [], [])


def wrong_length(sender: str, length: int, size: int) -> PlantFailure:
    return PlantFailure(
        f"the message of agent {sender!r} has the wrong length for this agent's law: "
        f"{length} number(s), not {size}"
    )


def require_size(senders: list[str], messages: list[list[float]], size: int) -> None:
    for i, message in enumerate(messages):
        if len(message) != size:
            raise wrong_length(senders[i], len(message), size)


def _as_lists(samples: list[Any]) -> list[list[float]]:
    """Wrap each bare float. A comprehension would make a function in every step."""
    lists = []
    for sample in samples:
        lists.append(sample if isinstance(sample, list) else [sample])
    return lists


class Phases:
    def __init__(self, lengths: Sequence[int]) -> None:
        self._ends = list(accumulate(lengths or (1,)))

    def at(self, step: int) -> int:
        return bisect_right(self._ends, step % self._ends[-1])


def in_phase(weights: Sequence[float], phase: int) -> float:
    return weights[phase % len(weights)]


def sources_in(
    phase: int, contacts: list[Contact], far: Container[int] = (), sent_steps: Sequence[int] = ()
) -> Sources:
    """A neighbor counts if it is in range, has a weight, and has sent anything yet."""
    near = [(i, contact) for i, contact in enumerate(contacts) if contact.incarnation not in far]
    weights = {i: in_phase(contact.weights.hears, phase) for i, contact in near}
    places = [i for i, w in weights.items() if w and (not sent_steps or sent_steps[i] >= 0)]
    listeners = sum(in_phase(contact.weights.heard, phase) > 0 for _, contact in near)
    ids, any_sends = [contacts[i].id for i in places], any(contacts[i].sends for i in places)
    return Sources(places, ids, [weights[i] for i in places], listeners, any_sends)


class Hearing:
    def __init__(self, config: AgentConfig) -> None:
        self._id, self._channel, self._layout = config.id, config.channel, config.layout
        self._phases = Phases(config.phases) if config.phases else None
        self._scalar = (layout := self._layout).sample_size == 1
        self._sizes = layout.state_size, layout.sample_size, layout.has_degree
        self._heard = Heard(NOTHING_HEARD.sources, [], [], [])
        """Refilled in each step."""
        self._position_size = config.model.position_size(len(config.state))
        self._memories: dict[int, LinkMemory] = {}
        self._next_step = 0
        self._far: set[int] = set()
        """The incarnations that were out of range in the last step."""
        self._relink(0, [])

    def is_plain(self, contacts: list[Contact]) -> bool:
        """Say whether each sample counts once, and as it is."""
        bare = self._channel is None and self._layout.sample_size == self._layout.state_size
        return bare and all(c.weights == PLAIN and not c.sends for c in contacts)

    def hear(
        self, step: int, state: list[float], samples: list[Any], contacts: list[Contact]
    ) -> Heard:
        if contacts != self._contacts or step != self._next_step:
            self._relink(step, contacts)
        self._next_step = step + 1
        if self._scalar:
            samples = _as_lists(samples)
        heard = self._heard
        heard.messages, heard.sent_steps = samples, [step] * len(samples)
        if not self._plain:
            self._select(step, state, heard)
        return heard

    def _select(self, step: int, state: list[float], heard: Heard) -> None:
        """Keep the neighbors that count in this step, each with the message that it delivers."""
        samples, contacts = heard.messages, self._contacts
        phase = self._phases.at(step) if self._phases else 0
        if (sources := self._by_phase.get(phase)) is None:
            sources = self._by_phase[phase] = sources_in(phase, contacts)
        heard.sources = sources
        if self._needs_unpacking:
            self._unpack(heard)
        if self._channel:
            self._pass_channel(self._channel, step, heard)
        if self._ranges:
            self._far = self._out_of_range(state, samples)
        if self._far or NOT_SENT in heard.sent_steps:
            heard.sources = sources_in(phase, contacts, self._far, heard.sent_steps)
        if len(places := heard.sources.places) < len(samples):
            heard.messages = [heard.messages[i] for i in places]
            heard.sent_steps = [heard.sent_steps[i] for i in places]
            heard.degrees = heard.degrees and [heard.degrees[i] for i in places]

    def listeners(self, step: int, contacts: list[Contact]) -> int:
        """Count who will hear this step's message. Who is in range is known from the last step."""
        phase = self._phases.at(step) if self._phases else 0
        if contacts == self._contacts and not self._far and phase in self._by_phase:
            return self._by_phase[phase].listeners
        return sources_in(phase, contacts, self._far).listeners

    def _relink(self, step: int, contacts: list[Contact]) -> None:
        """Work out what stays the same for as long as the contacts do."""
        layout, channel = self._layout, self._channel
        self._contacts, self._far = contacts, set()
        self._plain = self.is_plain(contacts)
        self._heard.sources = sources_in(0, contacts)
        self._by_phase = {0: self._heard.sources}
        self._needs_unpacking = layout.sample_size > layout.state_size or any(
            c.sends for c in contacts
        )
        ranges = (channel and channel.of(contact.id).range for contact in contacts)
        self._ranges = [(i, reach) for i, reach in enumerate(ranges) if reach]
        kept = {contact.incarnation for contact in contacts if step == self._next_step}
        self._memories = {key: memory for key, memory in self._memories.items() if key in kept}

    def _unpack(self, heard: Heard) -> None:
        """Split each sample into its message, the step that sent it and a degree, as `Layout` says."""
        samples, heard.messages, heard.degrees = heard.messages, [], []
        size, end, has_degree = self._sizes
        for i, numbers in enumerate(samples):
            if self._contacts[i].sends:
                heard.sent_steps[i] = max(NOT_SENT, int(numbers[end]))
                heard.messages.append(numbers[end + 1 :])
            else:
                heard.messages.append(numbers[:size])
            if has_degree:
                heard.degrees.append(numbers[size])

    def _pass_channel(self, channel: Channel, step: int, heard: Heard) -> None:
        sent_steps, messages = heard.sent_steps, heard.messages.copy()
        for i, (sender, incarnation, _, _) in enumerate(self._contacts):
            if sent_steps[i] == NOT_SENT:
                continue
            message = sent_steps[i], messages[i]
            if (memory := self._memories.get(incarnation)) is None:
                key = stream(channel.seed, self._id, sender)
                memory = self._memories[incarnation] = LinkMemory(channel.of(sender), key, message)
            sent_steps[i], messages[i] = memory.deliver(step, message)
        heard.messages = messages

    def _out_of_range(self, state: list[float], samples: list[Any]) -> set[int]:
        where, far = self._layout.sampled_position, set()
        for i, reach in self._ranges:
            pairs = zip(state, samples[i][where][: self._position_size], strict=False)
            if not in_range(sum((a - b) * (a - b) for a, b in pairs), reach):
                far.add(self._contacts[i].incarnation)
        return far
