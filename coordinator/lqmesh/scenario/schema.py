"""The scenario file's keys, with their types, bounds and defaults."""

import math
import unicodedata
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    WithJsonSchema,
)

from lqmesh_agent.messages.wire import MAX_MAGNITUDE, MAX_STATE_SIZE, MAX_TEXT_LENGTH
from lqmesh_agent.model import WEIGHTS

MAX_LINK_WEIGHT = 1e12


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


def as_matrix(value: Any) -> tuple[tuple[float, ...], ...]:
    """Read a list of rows; a flat list is one column, and a number is 1 × 1."""
    try:
        rows = tuple(map(as_state, value if isinstance(value, list | tuple) else [value]))
    except ValueError:
        rows = ()
    if len({len(row) for row in rows}) != 1:
        raise ValueError("must be a list of rows of equal length, all finite numbers")
    return rows


def as_weight(value: Any) -> tuple[tuple[float, ...], ...]:
    """Read a matrix, or its diagonal."""
    rows = as_matrix(value)
    if len(rows[0]) > 1:
        return rows
    return tuple(tuple(x * (i == j) for j in range(len(rows))) for i, (x,) in enumerate(rows))


def as_speed(value: Any) -> float | Literal["max"]:
    if isinstance(value, str) and value.strip().lower() == "max":
        return "max"
    if not (_is_number(value) and 0 < value < math.inf):
        raise ValueError('must be a positive number, or "max" for lockstep')
    return float(value)


def as_edge(value: Any) -> tuple[str, str] | tuple[str, str, float]:
    if not isinstance(value, list | tuple) or len(value) not in (2, 3):
        raise ValueError("must have 2 items, the ids, and may have a weight as its third")
    ends = as_id(value[0]), as_id(value[1])
    return ends if len(value) == 2 else (*ends, as_link_weight(value[2]))


def as_link_weight(value: Any) -> float:
    if not (_is_number(value) and 0 < value <= MAX_LINK_WEIGHT):
        raise ValueError(f"must have a positive weight of at most {MAX_LINK_WEIGHT:g}")
    return float(value)


def as_neighbor(value: Any) -> str | tuple[str, float]:
    if isinstance(value, list | tuple) and len(value) == 2:
        return as_id(value[0]), as_link_weight(value[1])
    return as_id(value)


def as_delay(value: Any) -> tuple[float, float]:
    ends = value if isinstance(value, list | tuple) else [value, value]
    if len(ends) != 2 or not all(map(_is_number, ends)) or not 0 <= ends[0] <= ends[1] < math.inf:
        raise ValueError("must be seconds from 0 on, or [low, high]")
    return float(ends[0]), float(ends[1])


def as_column(value: Any) -> str | int:
    if isinstance(value, str) or (type(value) is int and value > 0):
        return value
    raise ValueError("must be a column's name, or its number from 1")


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
_MATRIX = _accepts(_NUMBER, {"type": "array"})
Matrix = Annotated[tuple[tuple[float, ...], ...], PlainValidator(as_matrix), _MATRIX]
Weight = Annotated[tuple[tuple[float, ...], ...], PlainValidator(as_weight), _MATRIX]
Column = Annotated[str | int, PlainValidator(as_column), _accepts({"type": "string"}, _NUMBER)]
Pair = Annotated[list[Id], Field(min_length=2, max_length=2)]
_LIST = {"type": "array"}
Edge = Annotated[tuple[Any, ...], PlainValidator(as_edge), _accepts(_LIST)]
Neighbors = list[
    Annotated[Any, PlainValidator(as_neighbor), _accepts({"type": "string"}, _NUMBER, _LIST)]
]
Delay = Annotated[tuple[float, float], PlainValidator(as_delay), _accepts(_NUMBER, _LIST)]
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

    def given(self) -> dict[str, Any]:
        """Return the keys that were written, as they could be written again."""
        return self.model_dump(exclude_unset=True, exclude_none=True, warnings=False)


class Weights(Table):
    q: Positive | None = Field(None, description="Weight of the distance to the local average.")
    r: Positive | None = Field(None, description="Weight of the input.")
    alpha: Positive | None = Field(None, description="Discount rate of the cost.")
    Q: Weight | None = Field(None, description="A matrix, or its diagonal, in place of q.")
    R: Weight | None = Field(None, description="A matrix, or its diagonal, in place of r.")

    def given_weights(self) -> dict[str, Any]:
        return {name: value for name in WEIGHTS if (value := getattr(self, name)) is not None}


class Law(Weights):
    law: str | None = Field(None, description='"lq", "diffusive", or file.py:Class.')
    reference: Literal["constant", "moving"] | None = Field(
        None, description="Within a period, a moving reference goes as the free plant does."
    )
    coupling: Positive | None = Field(None, description="The diffusive law's gain.")
    law_timeout: float | None = Field(
        None, ge=0.25, le=86400, description="Wall seconds for a call."
    )
    law_options: dict[str, Any] | None = Field(None, description="Arguments for a law's class.")


class Control(Law):
    period: Positive = Field(description="Sampling period T, in model seconds.")
    averaging: Literal["uniform", "metropolis"] = "uniform"


class Plant(Table):
    kind: Literal["integrator", "double-integrator", "linear", "unicycle"] | None = None
    A: Matrix | None = None
    B: Matrix | None = None
    input_limit: State | None = Field(None, description="The largest size of each input.")
    look_ahead: Positive | None = Field(None, description="From a unicycle's axle to its state.")
    heading: Finite | None = Field(None, description="A unicycle's first heading, in radians.")
    driver: str | None = Field(None, description="file.py:Class or module:Class of a real plant.")
    options: dict[str, Any] | None = Field(None, description="Arguments for the driver's class.")
    rate: float | None = Field(None, gt=0, le=1e6, description="Inner loop, in model hertz.")
    timeout: float | None = Field(None, ge=0.01, le=3600, description="Wall seconds for a driver.")


def _plant_table(value: Any) -> Any:
    """Let a kind, or a driver, stand for the table that holds only it."""
    return {"driver" if ":" in value else "kind": value} if isinstance(value, str) else value


PlantOrName = Annotated[Plant, BeforeValidator(_plant_table, json_schema_input_type=Plant | str)]


class Waypoint(Table):
    at: Seconds
    state: State


class ModelKeys(Law):
    """All that may differ from agent to agent in its control."""

    plant: PlantOrName | None = None
    offset: State | None = Field(None, description="Agents agree on their state less this.")
    leader: bool | Literal["observed"] | None = Field(
        None,
        description="A leader holds its state or follows waypoints. An observed one is only read.",
    )
    waypoints: list[Waypoint] | None = None


class Run(Table):
    duration: Positive | None = Field(None, description="Model seconds; without it, until stopped.")
    speed: Speed = Field(1.0, description='Model seconds per wall second, or "max" for lockstep.')
    tolerance: Positive = Field(1e-3, description="The distance that counts as reaching the goal.")
    goal: str = Field("consensus", description='Or "containment", "none", or file.py:function.')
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


class Source(Table):
    """A file, and the keys that settle how to read it where it is ambiguous."""

    file: str | None = Field(None, description="A file, relative to the scenario.")
    columns: list[Column] | None = Field(None, description="Columns by name, or by number from 1.")
    id_column: Literal[False] | Column | None = Field(
        None, description="For states and positions: the column of ids, or false for none."
    )
    header: bool | None = Field(None, description="Whether the first row is a header.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    encoding: str | None = Field(None, description="The code page of a file that is not Unicode.")
    sheet: str | None = Field(None, description="The sheet of a workbook.")
    variable: str | None = Field(None, description="The array in a .mat or .npz file.")


class Phase(Table):
    duration: Positive = Field(description="Model seconds for which these edges count.")
    edges: list[Edge]


class Graph(Source):
    kind: GraphKind | None = Field(None, description="A generated graph.")
    size: Count | None = Field(None, description='The number of agents, named "1" to "N".')
    rows: Count | None = Field(None, description="The rows of a grid.")
    degree: Count | None = Field(None, description="Links per agent, for random kinds.")
    probability: Chance | None = Field(None, description="Chance of a link, or of its rewiring.")
    seed: Seed = Field(0, description="Seed of a random kind.")
    edges: list[Edge] | None = Field(None, description="Inline edges: [A, B], or [A, B, weight].")
    phases: list[Phase] | None = Field(None, description="Sets of edges that take turns.")
    directed: bool = Field(False, description="An edge [A, B] means that B hears A.")
    weights: Any = Field(
        None, description="Of a file: true, or a name. Generated: w or [low, high]."
    )
    arrows: Literal["row-to-column", "column-to-row"] | None = Field(
        None, description="Who hears whom in a directed matrix."
    )
    nodes: list[Id] | None = Field(None, description="The agents of inline edges, in order.")
    format: Literal["edges", "matrix", "edge-columns", "neighbors"] | None = Field(
        None, description="What a table holds."
    )
    node_id: str | None = Field(None, description="The node attribute that names the agents.")
    positions: Any = Field(None, description='Points: a list, a table by id, a file, or "states".')
    radius: Positive | None = Field(None, description="Link the points within this distance.")
    nearest: Count | None = Field(None, description="Link each point to this many nearest.")
    largest_part: bool = Field(False, description="Keep only the largest connected part.")
    symmetrize: bool = Field(False, description="Read each directed arc as an undirected edge.")


class RandomStates(Table):
    low: Finite = -1.0
    high: Finite = 1.0
    seed: Seed = 0
    size: int = Field(1, ge=1, le=MAX_STATE_SIZE, description="Coordinates per state.")


class States(Source):
    values: Any = Field(None, description="A list in the agents' order, or a table by id.")
    random: RandomStates | None = Field(None, description="Uniform, seeded states.")


class Agent(ModelKeys):
    host: str | None = None


class Host(Table):
    ssh: Word | None = Field(None, description="The SSH destination; the host's name by default.")
    ssh_options: list[str] = Field([], description="More arguments for ssh.")
    python: str = Field("python3", description="The Python that has lqmesh there.")
    local: bool = Field(False, description="This host is the launching machine: no SSH.")
    address: Word | None = Field(None, description="The name or number by which others reach it.")
    bind: Word | None = Field(None, description="The address to listen on, if it differs.")
    ports: Ports | None = None


class Event(Weights):
    at: Seconds = Field(description="Model time; the event acts at the next boundary.")
    kill: Id | None = None
    leave: Id | None = None
    link: Edge | None = None
    weight: Positive | None = Field(None, le=MAX_LINK_WEIGHT, description="Of the new links.")
    directed: bool | None = Field(
        None, description="Whether it is one way; as the graph by default."
    )
    unlink: Pair | None = None
    spawn: Id | None = None
    state: State | None = None
    neighbors: Neighbors | None = Field(None, description="Each an id, or [id, weight].")
    hears: Neighbors | None = Field(None, description="Agents that only the newcomer listens to.")
    heard_by: Neighbors | None = Field(None, description="Agents that only listen to it.")
    tune: Id | None = Field(None, description="An agent that takes this event's weights.")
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


class LinkChannel(Table):
    delay: Delay = Field((0.0, 0.0), description="Model seconds, or [low, high].")
    loss: Chance = Field(0.0, description="Chance that a message is lost.")
    noise: Seconds = Field(0.0, description="Standard deviation added to each number.")
    range: Positive | None = Field(None, description="A link counts only within this distance.")


class OneLinkChannel(LinkChannel):
    between: Pair


class Channel(LinkChannel):
    seed: Seed = 0
    links: list[OneLinkChannel] = []


class Safety(Table):
    distance: Positive = Field(description="No two agents come nearer than this.")
    speed: Positive | None = Field(
        None, description="No agent moves faster. By default, a quarter of the distance per period."
    )


class ScenarioFile(Table):
    control: Control
    run: Run = Field(default_factory=lambda: Run.model_validate({}))
    plant: PlantOrName | None = None
    graph: Graph
    states: States
    agents: dict[str, Agent] = {}
    hosts: dict[str, Host] = {}
    events: list[Event] = []
    faults: Faults | None = None
    channel: Channel | None = None
    safety: Safety | None = None
