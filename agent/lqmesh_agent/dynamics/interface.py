"""What the protocol asks of an agent's dynamics."""

from math import inf
from typing import Any

from lqmesh_agent.control.hearing import Contact
from lqmesh_agent.errors import PlantFailure
from lqmesh_agent.model import State

DIVERGENCE = 1e100


class Diverged(PlantFailure):
    """The whole run must stop."""

    def __str__(self) -> str:
        return f"the run diverges: its state has passed {DIVERGENCE:g}; see `lqmesh analyze`"


class Dynamics:
    state: Any
    extras: list[float] | None = None
    """More numbers for the present row: see `model.Layout`."""
    extra_size = 0
    logs: dict[str, float] | None = None
    """What the law has logged, for the protocol to take."""
    sends = False
    """Whether a law adds its own message to each sample."""
    watch_s = inf
    """How often to ask for a `failure`."""

    def sample(self, step: int, degree: int) -> State:
        """Fix the state of this boundary, and return what the neighbors get of it."""
        raise NotImplementedError

    def send(self, sample: State, listeners: int) -> tuple[list[float], list[float] | None]:
        """Return the sample with the law's newest message, and that message if it is new."""
        raise NotImplementedError

    def count_listeners(self, contacts: list[Contact]) -> int:
        raise NotImplementedError

    def advance(self, samples: list[Any], contacts: list[Contact]) -> State:
        """Move through one period on one sample from each contact; return the reference."""
        raise NotImplementedError

    def note(self, step: int, kind: str, detail: dict[str, Any]) -> None:
        """Take one of the agent's events, or that a neighbor's sample is "late"."""

    @property
    def blocked(self) -> bool:
        """Whether the safety stage has lately held the agent back."""
        return False

    def tune(self, weights: dict[str, Any]) -> None:
        """Take new cost weights and recompute the gain, or raise InputError and keep the old."""
        raise NotImplementedError

    def describe(self) -> dict[str, Any]:
        """Return the model and the gains."""
        raise NotImplementedError

    def failure(self, now_s: float) -> str | None:
        return None

    def reset_watchdog(self, now_s: float) -> None:
        """Do not count a time in which the whole process stood still against the plant."""

    def close(self) -> None:
        """Stop the plant safely."""
