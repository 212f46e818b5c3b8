"""All that an agent is told: itself, its own events, and its neighbors' addresses."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self

from lqmesh_agent.model import Model

NEVER = 2**62
"""A step that no run reaches."""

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


@dataclass(frozen=True)
class Neighbor:
    address: str
    schedule: tuple[StepRange, ...] = ALWAYS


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

    @property
    def sample_size(self) -> int:
        return self.model.layout(len(self.state)).sample_size

    def to_plain(self) -> dict[str, Any]:
        # `asdict` copies deeply, which for a thousand agents delays the start by half a second.
        return vars(self) | {
            "model": self.model.to_plain(),
            "timing": dict(vars(self.timing)),
            "neighbors": [dict(vars(neighbor)) for neighbor in self.neighbors],
            "events": [asdict(event) for event in self.events],
            "faults": self.faults and asdict(self.faults),
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        """Undo `to_plain`, for a value that came from the launcher."""
        nested: dict[str, Any] = {
            "state": tuple(plain["state"]),
            "model": Model.from_plain(plain["model"]),
            "timing": Timing(**plain["timing"]),
            "neighbors": tuple(
                Neighbor(n["address"], tuple((start, stop) for start, stop in n["schedule"]))
                for n in plain["neighbors"]
            ),
            "events": tuple(
                ScriptedEvent(**e | {"cut_off": tuple(e["cut_off"])}) for e in plain["events"]
            ),
            "faults": plain["faults"] and _faults_from_plain(plain["faults"]),
        }
        return cls(**plain | nested)


def _faults_from_plain(plain: dict[str, Any]) -> Faults:
    by_sender = {sender: LinkFaults(**faults) for sender, faults in plain["by_sender"].items()}
    return Faults(plain["seed"], LinkFaults(**plain["default"]), by_sender)
