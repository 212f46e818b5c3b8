"""All that an agent is told: itself, its own events, and its neighbors' addresses."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, NamedTuple, Self

from lqmesh_agent.model import Layout, Model

NEVER = 2**62
"""A step that no run reaches."""

DRIVER_START_S = 20.0
"""How long a driver may take to connect and give its first reading."""
MAX_LINKS = 4096

StepRange = tuple[int, int]
"""The steps `start <= k < stop` in which a link counts."""

EventAction = Literal["kill", "leave", "pause", "partition", "tune"]

ALWAYS: tuple[StepRange, ...] = ((0, NEVER),)


@dataclass(frozen=True)
class Timing:
    period: float
    speed: float | None = 1.0
    """Model seconds per wall second; None is lockstep."""
    last_step: int = NEVER
    wait: float = 0.5
    """The part of a paced period for which an agent waits for samples."""
    timeout_s: float = 2.0
    """The silence after which a neighbor is evicted."""
    patience_s: float = 30.0
    """How long a listed neighbor is awaited at the start."""

    @property
    def wall_period_s(self) -> float:
        """The wall time of one period, which is zero in lockstep."""
        return 0.0 if self.speed is None else self.period / self.speed

    @property
    def heartbeat_s(self) -> float:
        # Ten heartbeats to a timeout keep a link alive through heavy loss.
        return self.timeout_s / 10


class LinkWeights(NamedTuple):
    """A link's weights at one end: one number, or one for each phase of a switching graph."""

    hears: tuple[float, ...] = (1.0,)
    """The weight that this agent gives its neighbor; 0 if it does not hear it."""
    heard: tuple[float, ...] = (1.0,)
    """The weight that the neighbor gives this agent."""

    @classmethod
    def of(cls, hears: Iterable[float], heard: Iterable[float]) -> "LinkWeights":
        """Make weights from any lists, with one number for those that never change."""
        both = (tuple(map(float, weights)) for weights in (hears, heard))
        return cls(*(own[:1] if len(set(own)) == 1 else own for own in both))

    @property
    def reversed(self) -> "LinkWeights":
        return LinkWeights(self.heard, self.hears)


PLAIN = LinkWeights()
WATCHING = LinkWeights((0.0,), (0.0,))
"""A link over which two agents only keep their distance."""


@dataclass(frozen=True)
class Neighbor:
    address: str
    schedule: tuple[StepRange, ...] = ALWAYS
    weights: tuple[tuple[int, LinkWeights], ...] = ()
    """Each pair is a step, and the weights from that step on. Before the first they are plain."""


class LinkChannel(NamedTuple):
    """What the channel does to one link. Delays are in steps."""

    least_delay: int = 0
    most_delay: int = 0
    loss: float = 0.0
    noise: float = 0.0
    range: float | None = None


@dataclass(frozen=True)
class Channel:
    """The model of the links that this agent listens to, by default and by the sender's id."""

    seed: int = 0
    default: LinkChannel = field(default_factory=LinkChannel)
    by_sender: dict[str, LinkChannel] = field(default_factory=dict)
    positions: bool = False
    """Whether samples carry true states too, as all must if any link has a range."""

    def of(self, sender: str) -> LinkChannel:
        return self.by_sender.get(sender, self.default)

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        by_sender = {sender: LinkChannel(*own) for sender, own in plain["by_sender"].items()}
        return cls(plain["seed"], LinkChannel(*plain["default"]), by_sender, plain["positions"])


@dataclass(frozen=True)
class ScriptedEvent:
    """This agent's share of a scripted event."""

    step: int
    action: EventAction
    duration_s: float = 0.0
    cut_off: tuple[str, ...] = ()
    weights: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class LinkFaults:
    loss: float = 0.0
    duplicate: float = 0.0
    delay_s: float = 0.0
    jitter_s: float = 0.0


@dataclass(frozen=True)
class Faults:
    """Faults to inject into what this agent receives, by default and by the sender's id."""

    seed: int = 0
    default: LinkFaults = LinkFaults()
    by_sender: dict[str, LinkFaults] = field(default_factory=dict)


@dataclass(frozen=True)
class AgentConfig:
    id: str
    address: str
    state: tuple[float, ...]
    model: Model
    timing: Timing
    run: str = ""
    """The run's name. An agent with none may link to any run."""
    neighbors: tuple[Neighbor, ...] = ()
    first_step: int = 0
    events: tuple[ScriptedEvent, ...] = ()
    heal: bool = False
    faults: Faults | None = None
    channel: Channel | None = None
    phases: tuple[int, ...] = ()
    """How many steps each phase of a switching graph lasts."""
    code: dict[str, bytes] = field(default_factory=dict)
    """The launcher's own copy of the user's files and objects that the model names."""

    @property
    def layout(self) -> Layout:
        layout = self.model.layout(len(self.state))
        ranged = self.channel and self.channel.positions
        return layout._replace(has_position=True) if ranged else layout

    def to_plain(self) -> dict[str, Any]:
        # `asdict` copies deeply, which for a thousand agents delays the start by half a second.
        return vars(self) | {
            "model": self.model.to_plain(),
            "timing": dict(vars(self.timing)),
            "neighbors": [dict(vars(neighbor)) for neighbor in self.neighbors],
            "events": [asdict(event) for event in self.events],
            "faults": self.faults and asdict(self.faults),
            "channel": self.channel and dict(vars(self.channel)),
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        """Undo `to_plain`, for a value that came from the launcher."""
        nested: dict[str, Any] = {
            "state": tuple(plain["state"]),
            "model": Model.from_plain(plain["model"]),
            "timing": Timing(**plain["timing"]),
            "neighbors": tuple(
                Neighbor(
                    n["address"],
                    tuple((start, stop) for start, stop in n["schedule"]),
                    tuple((step, LinkWeights.of(*weights)) for step, weights in n["weights"]),
                )
                for n in plain["neighbors"]
            ),
            "events": tuple(
                ScriptedEvent(**e | {"cut_off": tuple(e["cut_off"])}) for e in plain["events"]
            ),
            "channel": plain["channel"] and Channel.from_plain(plain["channel"]),
            "phases": tuple(plain["phases"]),
            "faults": plain["faults"] and _faults_from_plain(plain["faults"]),
        }
        return cls(**plain | nested)


def _faults_from_plain(plain: dict[str, Any]) -> Faults:
    by_sender = {sender: LinkFaults(**faults) for sender, faults in plain["by_sender"].items()}
    return Faults(plain["seed"], LinkFaults(**plain["default"]), by_sender)


def network_detail(channel: Channel | None, phases: tuple[int, ...]) -> dict[str, Any]:
    """Return what a recording must know of an agent's channel and phases, if it has any."""
    told = {"channel": channel and vars(channel), "phases": phases}
    return {key: value for key, value in told.items() if value}


def boundary(time: float, period: float) -> int:
    """Return ⌈time / period⌉, forgiving round-off."""
    ratio = min(time / period, NEVER)
    return round(ratio) if math.isclose(ratio, round(ratio), rel_tol=1e-12) else math.ceil(ratio)
