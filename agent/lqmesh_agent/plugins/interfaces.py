"""What users write: plants and laws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from lqmesh_agent.arrays import Floats


class Plant(Protocol):
    """Hardware, or an outside simulator. Its constructor gets the scenario's `options`."""

    def read(self) -> ArrayLike:
        """Return the present state."""

    def apply(self, u: Floats) -> None:
        """Apply an input until the next one comes."""

    def stop(self) -> None:
        """Make the plant safe. This may be called twice, and while another call hangs."""


@dataclass(slots=True)
class Now:
    """What a law knows at a boundary."""

    id: str
    step: int
    time: float
    period: float
    x: Floats
    """The agent's state less its offset."""
    offset: Floats
    heard: dict[str, Floats]
    """Each neighbor's newest message, by id in sorted order. In `send`, that of the step before."""
    weights: dict[str, float]
    ages: dict[str, int]
    """The steps since each message was sent."""
    listeners: int
    """How many agents hear this one in this step."""
    random: np.random.Generator
    log: Callable[..., None]
    """`log(name=number)` records a value, which becomes a column of the exports."""


class ReferenceLaw(Protocol):
    """A law whose result the paper's tracker follows. It may have `send`, as `SendingLaw` has."""

    def reference(self, now: Now) -> ArrayLike:
        """Return the reference for this step, less the agent's offset."""


class ControlLaw(Protocol):
    """A law that gives the input itself. It may have `send`, as `SendingLaw` has."""

    def control(self, now: Now) -> ArrayLike:
        """Return the input, which is held for the period."""


class SendingLaw(Protocol):
    def send(self, now: Now) -> ArrayLike | None:
        """Return this step's message, or None to send nothing new."""


class Law(Protocol):
    """A law with an inner loop. Its constructor gets the scenario's `law_options`."""

    def hold(self, x: Floats, neighbors: Floats) -> ArrayLike:
        """At a boundary, return a vector of x's size to hold. `neighbors` has sorted rows."""

    def input(self, x: Floats, held: Floats) -> ArrayLike:
        """Return the input. This is called at the inner rate."""
