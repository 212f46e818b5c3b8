"""What the steps of a simulation give beside their rows. Agents go by their index in `timeline.lives`."""

from typing import NamedTuple

from lqmesh.recording.writer import Writer
from lqmesh_agent.arrays import Floats
from lqmesh_agent.control.hearing import NOT_SENT
from lqmesh_agent.errors import PlantFailure
from lqmesh_agent.messages.rows import pack_numbers


class StepRows(NamedTuple):
    """One boundary of every life, alive or not."""

    states: Floats
    references: Floats
    extras: Floats


class Outcomes:
    def __init__(self) -> None:
        self.failures: dict[int, PlantFailure] = {}
        self.messages: dict[int, tuple[int, list[float]]] = {}
        """Each law's newest message after the step that sent it, or after NOT_SENT."""
        self.silences = 0
        self.writer: Writer | None = None
        """Takes what the laws send and log."""

    def sent(self, life: int, k: int, listeners: int, message: list[float] | None) -> None:
        if message is None:
            self.silences += 1
            self.messages.setdefault(life, (NOT_SENT, []))
        else:
            self.messages[life] = k, message
        if self.writer:
            self.writer.add_message(k, life + 1, listeners, pack_numbers(message))

    def take_logs(self, life: int, k: int, logs: dict[str, float]) -> None:
        if self.writer:
            self.writer.add_logs(k, life + 1, logs)
        logs.clear()
