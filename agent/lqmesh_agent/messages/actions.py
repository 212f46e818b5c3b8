"""What the protocol asks the runtime to do."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from lqmesh_agent.config import ScriptedEvent


class Dial(NamedTuple):
    address: str


class HangUp(NamedTuple):
    address: str


class Notice(NamedTuple):
    """A change worth a line in the log."""

    step: int
    kind: str
    detail: dict[str, Any]


class Exit(NamedTuple):
    ending: str
    """A key of `events.ENDINGS`."""
    reason: str = ""


Action = Dial | HangUp | Notice | ScriptedEvent | Exit


@dataclass(slots=True)
class Output:
    frames: list[bytes] = field(default_factory=list)
    actions: list[Action] = field(default_factory=list)
