"""An agent's plant, law and cost weights. A model holds no gain: each agent computes its own."""

import math
from dataclasses import dataclass, field, fields, replace
from operator import attrgetter, eq
from typing import Any, Literal, NamedTuple, Self

from lqmesh_agent.errors import InputError

State = float | list[float]
"""A scalar state is a bare float, which keeps the paper's case fast."""
Vector = tuple[float, ...]
Matrix = tuple[Vector, ...]

LQ, DIFFUSIVE = "lq", "diffusive"
LAW_TIMEOUT_S = 5.0
WEIGHTS = ("q", "r", "alpha", "Q", "R")


class Layout(NamedTuple):
    """Where each number lies in a sample, and in the extras of a row.

    A sample is the state less its offset; for Metropolis weights, the sender's degree; and where
    distances count, the true state. A law's own message follows those, after the step that sent it.
    The extras are the input where the reference does not give it, a unicycle's heading, and that degree.
    """

    state_size: int
    input_size: int
    has_heading: bool
    has_degree: bool
    has_position: bool = False

    @property
    def sample_size(self) -> int:
        return self.state_size * (1 + self.has_position) + self.has_degree

    def sample(self, aligned: list[float], degree: float, state: list[float]) -> list[float]:
        return aligned + [degree] * self.has_degree + state * self.has_position

    @property
    def sampled_position(self) -> slice:
        return slice(self.state_size + self.has_degree, self.sample_size)

    def extras(self, inputs: list[float], heading: float, degree: float) -> list[float]:
        return inputs[: self.input_size] + [heading] * self.has_heading + [degree] * self.has_degree

    @property
    def inputs(self) -> slice:
        return slice(self.input_size)

    @property
    def heading(self) -> int:
        return self.input_size

    @property
    def degree(self) -> int:
        return self.input_size + self.has_heading

    @property
    def extra_size(self) -> int:
        return self.degree + self.has_degree


@dataclass(frozen=True, slots=True)
class Model:
    """It has slots because each step reads it: without them a user's law runs a tenth slower."""

    q: float = 1.0
    r: float = 1.0
    alpha: float = 1.0
    Q: Matrix | None = None
    """Replaces q·I for a linear plant, as R replaces r·I."""
    R: Matrix | None = None
    law: str = LQ
    """"lq", "diffusive", or the user's `file.py:Class` or `module:Class`."""
    law_options: str = "{}"
    """JSON, so that a model can be a dictionary key."""
    law_form: Literal["hold", "reference", "control"] = "hold"
    sends: bool = False
    """What a user's law has turned out to be, once its agent has loaded it."""
    law_timeout: float = LAW_TIMEOUT_S
    reference: Literal["constant", "moving"] = "constant"
    coupling: float = 1.0
    averaging: Literal["uniform", "metropolis"] = "uniform"
    kind: Literal["integrator", "linear", "unicycle"] = "integrator"
    A: Matrix | None = None
    B: Matrix | None = None
    input_limit: Vector = ()
    look_ahead: float = 0.1
    heading: float = 0.0
    offset: Vector = ()
    waypoints: Matrix = ()
    """Rows (time, *state), or (time, *positions). An agent that has any is a leader."""
    observed: bool = False
    """Whether it is a real leader that someone else drives."""
    safe_distance: float = 0.0
    safe_speed: float = 0.0
    watched: int = 0
    """How many other agents it must keep the safe distance from."""
    driver: str | None = None
    driver_options: str = "{}"
    rate: float = 200.0
    """Of the inner loop, for a driver or a user's law, in model hertz."""
    timeout: float = 1.0
    """The wall seconds that a driver may take to answer."""
    _hash: int = field(default=0, init=False, repr=False, compare=False)

    def __hash__(self) -> int:
        """Compute the hash once, since a hundred thousand agents may share this one object."""
        if not self._hash:
            object.__setattr__(self, "_hash", hash(_values(self)))
        return self._hash

    @property
    def has_own_law(self) -> bool:
        return self.law not in (LQ, DIFFUSIVE)

    @property
    def has_inner_law(self) -> bool:
        """Whether the user's code gives the input between boundaries too."""
        return self.has_own_law and self.law_form == "hold"

    @property
    def tracks_mean(self) -> bool:
        """Whether its reference is the paper's uniform average."""
        leads = bool(self.waypoints) or self.observed
        return self.law == LQ and self.averaging == "uniform" and not leads

    @property
    def is_opaque(self) -> bool:
        """Whether its motion depends on the user's code or hardware, and so on no formula."""
        return self.driver is not None or self.has_inner_law

    @property
    def is_papers(self) -> bool:
        """Whether it is the paper's agent: a plain integrator with weights of its own."""
        return len(self.to_plain()) == 3

    def input_size(self, state_size: int) -> int:
        return len(self.B[0]) if self.B else state_size

    def ticks(self, period: float) -> int:
        """Return how many inputs an inner loop gives in a period."""
        return max(1, math.ceil(round(period * self.rate, 9)))

    def position_size(self, state_size: int) -> int:
        """Return how many coordinates are a position: all, or half of a double integrator's."""
        half = state_size // 2
        rows = (tuple(float(j == i + half) for j in range(state_size)) for i in range(state_size))
        double = self.A and not state_size % 2 and all(map(eq, self.A, rows))
        return half if double else state_size

    def layout(self, state_size: int) -> Layout:
        inputs = (self.is_opaque or self.law_form == "control") * self.input_size(state_size)
        has_heading, has_degree = self.kind == "unicycle", self.averaging == "metropolis"
        return Layout(state_size, inputs, has_heading, has_degree, self.safe_distance > 0)

    def tuned(self, weights: dict[str, Any]) -> Self:
        """Return the model with new weights. A new q or r replaces a Q or R."""
        if self.kind != "linear" and not weights.keys() <= {"q", "r", "alpha"}:
            raise InputError("only a linear plant takes Q and R; give q and r")
        cleared: dict[str, Any] = {name.upper(): None for name in ("q", "r") if name in weights}
        return replace(self, **cleared | {name: _frozen(value) for name, value in weights.items()})

    def to_plain(self) -> dict[str, Any]:
        """Return the weights, and whatever else differs from its default."""
        pairs = zip(_DEFAULTS.items(), _values(self), strict=True)
        return {name: value for (name, default), value in pairs if value != default}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Self:
        return cls(**{name: _frozen(value) for name, value in plain.items()})


_DEFAULTS = {f.name: f.default for f in fields(Model) if f.init} | dict.fromkeys(WEIGHTS[:3])
"""q, r and alpha have no default here, so that `to_plain` always gives them."""
_values = attrgetter(*_DEFAULTS)


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def are_weights(value: Any) -> bool:
    """Say whether a value from the network has the shape that `Model.tuned` takes."""

    def fits(name: Any, weight: Any) -> bool:
        if name in ("Q", "R") and isinstance(weight, list):
            return all(isinstance(r, list) and all(type(x) is float for x in r) for r in weight)
        return name in WEIGHTS[:3] and type(weight) is float and 0 < weight <= 1e150

    return isinstance(value, dict) and all(fits(*item) for item in value.items())
