"""What the protocol asks its host to do."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from lqmesh_agent.config import ScriptedEvent


class Dial(NamedTuple):
    address: str


class HangUp(NamedTuple):
    address: str


class Notice(NamedTuple):
    """A change worth a line in the log."""

    period: int
    kind: str
    detail: dict[str, Any]


Ending = Literal["finished", "left", "halted", "killed", "refused", "failed", "diverged"]


class Exit(NamedTuple):
    ending: Ending
    reason: str = ""


Action = Dial | HangUp | Notice | ScriptedEvent | Exit


@dataclass(slots=True)
class Output:
    frames: list[bytes] = field(default_factory=list)
    actions: list[Action] = field(default_factory=list)
