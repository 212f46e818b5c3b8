"""The scenario file's keys, with their types, bounds and defaults."""

import math
import unicodedata
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainValidator, WithJsonSchema

from lqmesh_agent.wire import MAX_MAGNITUDE, MAX_STATE_SIZE, MAX_TEXT_LENGTH


def as_id(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError("must be an id: a whole number or text in quotes")
    text = unicodedata.normalize("NFC", str(value).strip())
    if not 0 < len(text) <= MAX_TEXT_LENGTH:
        raise ValueError(f"must be an id of 1 to {MAX_TEXT_LENGTH} characters")
    return text


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def as_state(value: Any) -> tuple[float, ...]:
    values = value if isinstance(value, list | tuple) else [value]
    if not values or not all(map(_is_number, values)):
        raise ValueError("must be a number or a list of numbers")
    if not all(abs(number) <= MAX_MAGNITUDE for number in values):
        raise ValueError(f"must be finite, and at most {MAX_MAGNITUDE:g} in size")
    if len(values) > MAX_STATE_SIZE:
        raise ValueError(f"must have at most {MAX_STATE_SIZE} coordinates")
    return tuple(map(float, values))


def as_speed(value: Any) -> float | Literal["max"]:
    if value == "max":
        return "max"
    if not (_is_number(value) and 0 < value < math.inf):
        raise ValueError('must be a positive number, or "max" for lockstep')
    return float(value)


def _ascending(ports: list[int]) -> list[int]:
    if ports[0] > ports[1]:
        raise ValueError("must be [lowest, highest]")
    return ports


def _accepts(*forms: dict[str, Any]) -> WithJsonSchema:
    return WithJsonSchema({"anyOf": list(forms)})


_NUMBER = {"type": "number"}
Id = Annotated[str, PlainValidator(as_id), _accepts({"type": "string"}, {"type": "integer"})]
State = Annotated[
    tuple[float, ...],
    PlainValidator(as_state),
    _accepts(_NUMBER, {"type": "array", "items": _NUMBER}),
]
Speed = Annotated[
    float | Literal["max"], PlainValidator(as_speed), _accepts(_NUMBER, {"const": "max"})
]
Pair = Annotated[list[Id], Field(min_length=2, max_length=2)]
Finite = Annotated[float, Field(allow_inf_nan=False, ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
Positive = Annotated[float, Field(gt=0, le=MAX_MAGNITUDE, allow_inf_nan=False)]
Seconds = Annotated[float, Field(ge=0, le=MAX_MAGNITUDE, allow_inf_nan=False)]
Chance = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1)]
Seed = Annotated[int, Field(ge=0, lt=2**63)]


Ports = Annotated[
    list[Annotated[int, Field(ge=1, le=65535)]],
    Field(min_length=2, max_length=2),
    AfterValidator(_ascending),
]
Word = Annotated[str, Field(pattern=r"^[^\s\x00-]\S*$", max_length=200)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


class Control(Table):
    q: Positive = Field(description="Weight of the distance to the neighborhood's average.")
    r: Positive = Field(description="Weight of the input.")
    alpha: Positive = Field(description="Discount rate of each agent's cost.")
    period: Positive = Field(description="Sampling period T, in model seconds.")


class Run(Table):
    duration: Positive | None = Field(None, description="Model seconds; without it, until stopped.")
    speed: Speed = Field(1.0, description='Model seconds per wall second, or "max" for lockstep.')
    tolerance: Positive = Field(1e-3, description="The largest max − min that counts as consensus.")
    wait: float = Field(0.5, gt=0, lt=1, description="Part of a paced period to wait for samples.")
    timeout: float = Field(2.0, ge=0.05, le=86400, description="Wall seconds of silence to evict.")
    heal: bool = Field(False, description="Link the neighbors of a lost agent among themselves.")
    transport: Literal["ipc", "tcp"] = Field("ipc", description="How agents on one host connect.")
    # The default lies below the ephemeral range, where a redial can connect a port to itself.
    ports: Ports = Field([20000, 29999], description="The TCP ports that agents may listen on.")
    lease: float = Field(60.0, ge=1, le=86400, description="Seconds that hosts outlast a launcher.")


GraphKind = Literal[
    "ring",
    "path",
    "star",
    "complete",
    "grid",
    "tree",
    "random",
    "regular",
    "small-world",
    "scale-free",
]


class Graph(Table):
    kind: GraphKind | None = Field(None, description="A generated graph.")
    size: Count | None = Field(None, description='The number of agents, named "1" to "N".')
    rows: Count | None = Field(None, description="The rows of a grid.")
    degree: Count | None = Field(None, description="Links per agent, for random kinds.")
    probability: Chance | None = Field(None, description="Chance of a link, or of its rewiring.")
    seed: Seed = Field(0, description="Seed of a random kind.")
    edges: list[Pair] | None = Field(None, description="Inline edges.")
    nodes: list[Id] | None = Field(None, description="The agents of inline edges, in order.")
    file: str | None = Field(None, description="A graph file, relative to the scenario.")
    symmetrize: bool = Field(False, description="Read each directed arc as an undirected edge.")


class RandomStates(Table):
    low: Finite = -1.0
    high: Finite = 1.0
    seed: Seed = 0
    size: int = Field(1, ge=1, le=MAX_STATE_SIZE, description="Coordinates per state.")


class States(Table):
    values: Any = Field(None, description="A list in the agents' order, or a table by id.")
    random: RandomStates | None = Field(None, description="Uniform, seeded states.")


class Agent(Table):
    q: Positive | None = None
    r: Positive | None = None
    alpha: Positive | None = None
    host: str | None = None


class Host(Table):
    ssh: Word | None = Field(None, description="The SSH destination; the host's name by default.")
    ssh_options: list[str] = Field([], description="More arguments for ssh.")
    python: str = Field("python3", description="The Python that has lqmesh there.")
    local: bool = Field(False, description="This host is the launching machine: no SSH.")
    address: Word | None = Field(None, description="The name or number by which others reach it.")
    bind: Word | None = Field(None, description="The address to listen on, if it differs.")
    ports: Ports | None = None


class Event(Table):
    at: Seconds = Field(description="Model time; the event acts at the next boundary.")
    kill: Id | None = None
    leave: Id | None = None
    link: Pair | None = None
    unlink: Pair | None = None
    spawn: Id | None = None
    state: State | None = None
    neighbors: list[Id] | None = None
    pause: Id | None = None
    partition: list[Id] | None = Field(None, description="Agents to cut off from all others.")
    duration: Positive | None = Field(None, description="Length of a pause or partition.")


class LinkFaults(Table):
    loss: float = Field(0.0, ge=0, lt=1, description="Chance that a message is lost.")
    duplicate: Chance = Field(0.0, description="Chance that a message comes twice.")
    delay: Seconds = Field(0.0, description="Delay of each message.")
    jitter: Seconds = Field(0.0, description="Further delay, uniform from 0 to this.")


class OneLinkFaults(LinkFaults):
    between: Pair


class Faults(LinkFaults):
    seed: Seed = 0
    links: list[OneLinkFaults] = []


class ScenarioFile(Table):
    control: Control
    run: Run = Field(default_factory=lambda: Run.model_validate({}))
    graph: Graph
    states: States
    agents: dict[str, Agent] = {}
    hosts: dict[str, Host] = {}
    events: list[Event] = []
    faults: Faults | None = None
