"""Versioned msgpack messages. Each is one frame: a topic, then one msgpack array."""

from collections.abc import Callable
from io import BytesIO
from operator import call
from typing import Any, NamedTuple, TypeVar

from msgpack import Packer, Unpacker, unpackb

VERSION = 2

MAX_FRAME_BYTES = 1 << 18
MAX_COMMAND_BYTES = 16 * MAX_FRAME_BYTES
MAX_REPLY_BYTES = (1 << 31) - 1
"""A reply or a journal may hold a plant's matrices at the largest state size."""
MAX_STATE_SIZE = 4096
MAX_TEXT_LENGTH = 256
MAX_MAGNITUDE = 1e150
"""The largest state on the wire: sums and squares of such numbers stay finite."""

SAMPLE_TOPIC = b"S"
LINK_TOPIC = b"L"
HELLO_TOPIC = b"W"
"""Sorts last: subscriptions travel in order, so a hello proves that the others are in place."""
JOURNAL_TOPIC = b"J"
COMMAND_TOPIC = b"C"
REPLY_TOPIC = b"R"


class BadMessage(Exception):
    """A fault of the sender. Its one argument names the counter to raise."""


class Hello(NamedTuple):
    """Who a subscriber is. It travels as a subscription, so it ends with the connection."""

    run: str
    id: str
    incarnation: int
    address: str
    period: float
    speed: float | None
    state_size: int
    nonce: int
    """Known to neighbors alone, so that nobody else can fake this subscription's end."""
    sends: bool = False
    """Whether its law appends a message of its own to each sample."""


class Heartbeat(NamedTuple):
    """One end's whole view of a link. Any heartbeat repairs the loss of those before it."""

    run: str
    id: str
    incarnation: int
    epoch: int
    sequence: int
    ack: int
    ask: bool
    wanted: bool
    heals: bool
    """Whether the sender calls in place of a lost neighbor."""
    due: int | None
    offer: int | None
    until: int | None
    farewell: str | None
    step: int
    elapsed_s: float | None
    samples: list[Any]
    replacements: list[Any]
    weights: list[float] | None
    ready: list[int]
    met: list[int]
    """The roll call, while a paced run has not begun."""
    merged_at: int
    """The step to which the sender's part has skipped, to join another."""


class Refusal(NamedTuple):
    run: str
    id: str
    incarnation: int
    address: str
    reason: str


class Introduction(NamedTuple):
    """What a reader must know of an agent. It begins each segment of the agent's journal."""

    run: str
    id: str
    incarnation: int
    address: str
    neighbors: list[str]
    links: list[Any]
    """As in the last `Links`."""
    first_step: int | None
    """The step of its first row, once it has one."""
    tuned_step: int
    """The step from which the model in `about` holds."""
    about: dict[str, Any]


class RowBatch(NamedTuple):
    """Consecutive rows, laid out as `rows.OpenRows` says."""

    first_step: int
    rows: bytes


class Links(NamedTuple):
    """The links of the rows that follow. Each is [incarnation, hears, heard], as in LinkWeights."""

    links: list[Any]


class Notes(NamedTuple):
    stale: list[Any]
    """Each is [step, the neighbor's incarnation, the step of the sample used instead]."""
    events: list[Any]


class LawNotes(NamedTuple):
    """What a user's law has done in one step."""

    step: int
    listeners: int | None
    """What `send` was told, if this is of a call of `send`."""
    message: bytes | None
    logs: dict[str, float]


class End(NamedTuple):
    """A journal's last record: the agent had rows from `first_step` until `stop_step`."""

    first_step: int | None
    stop_step: int | None
    """None if it is not known, because the host has restarted."""


class Fetch(NamedTuple):
    """An observer's request for what it lacks of some journals."""

    token: bytes
    positions: list[Any]
    """Each is [incarnation, position], with no position for a journal that is recorded whole."""
    releases: bool
    """Whether journals that are recorded whole may be deleted."""
    last: bool


class Shipment(NamedTuple):
    parts: list[Any]
    """Each is [incarnation, the position asked for, the next position, records]."""
    present: list[int]
    more: bool


class Command(NamedTuple):
    token: bytes
    """Names the reply's topic."""
    verb: str
    argument: Any


class Reply(NamedTuple):
    run: str
    id: str
    incarnation: int
    result: dict[str, Any]


Record = Introduction | RowBatch | Links | Notes | LawNotes | End
Message = Hello | Heartbeat | Refusal | Command | Reply | Fetch | Shipment | Record
_M = TypeVar("_M", bound=Message)
_Check = Callable[[Any], bool]


def _is(kind: type) -> _Check:
    return lambda value: type(value) is kind


def _text(value: Any) -> bool:
    return type(value) is str and len(value) <= MAX_TEXT_LENGTH


def _count(value: Any) -> bool:
    return type(value) is int and 0 <= value <= 2**62


def is_seconds(value: Any) -> bool:
    return type(value) is float and 0 <= value <= MAX_MAGNITUDE


def _optional(check: _Check) -> _Check:
    return lambda value: value is None or check(value)


def _list_of(check: _Check) -> _Check:
    return lambda value: type(value) is list and all(map(check, value))


def _row(*checks: _Check) -> _Check:
    size = len(checks)
    return lambda value: (
        type(value) is list and len(value) == size and all(map(call, checks, value))
    )


def _anything(value: Any) -> bool:
    return True


_SENDER = (_text, _text, _count)
_STEP = _optional(_count)
is_link = _row(_text, _optional(is_seconds), _optional(is_seconds))
"""Checks the argument of a link command: an address, and the weights of both directions."""
_LINKS = _list_of(_row(_count, _list_of(is_seconds), _list_of(is_seconds)))
_FIELDS: dict[type, _Check] = {
    Hello: _row(*_SENDER, _text, is_seconds, _optional(is_seconds), _count, _count, _is(bool)),
    Heartbeat: _row(
        *_SENDER,
        *(_count, _count, _count, _is(bool), _is(bool), _is(bool)),
        *(_STEP, _STEP, _STEP, _optional(_text), _count, _optional(is_seconds)),
        _list_of(_row(_count, _anything)),
        _list_of(_list_of(_row(_text, _list_of(_text)))),
        _optional(_row(is_seconds, is_seconds)),
        *(_list_of(_count), _list_of(_count), _count),
    ),
    Refusal: _row(*_SENDER, _text, _is(str)),
    Introduction: _row(*_SENDER, _text, _list_of(_text), _LINKS, _STEP, _count, _is(dict)),
    RowBatch: _row(_count, _is(bytes)),
    Links: _row(_LINKS),
    Notes: _row(_list_of(_row(_count, _count, _STEP)), _list_of(_row(_count, _text, _is(dict)))),
    LawNotes: _row(_count, _STEP, _optional(_is(bytes)), _is(dict)),
    End: _row(_STEP, _STEP),
    Fetch: _row(_is(bytes), _list_of(_row(_count, _STEP)), _is(bool), _is(bool)),
    Shipment: _row(
        _list_of(_row(_count, _count, _count, _list_of(_is(bytes)))), _list_of(_count), _is(bool)
    ),
    Command: _row(_is(bytes), _text, _anything),
    Reply: _row(*_SENDER, _is(dict)),
}
_TAGS = {kind: kind.__name__.lower() for kind in _FIELDS}
_KINDS = {tag: kind for kind, tag in _TAGS.items()}


def sample_topic(incarnation: int) -> bytes:
    return SAMPLE_TOPIC + incarnation.to_bytes(8, "big")


def link_topic(incarnation: int) -> bytes:
    """Return the topic of messages for one agent; its fixed width rules out prefix matches."""
    return LINK_TOPIC + incarnation.to_bytes(8, "big")


TOPIC_BYTES = len(link_topic(0))
"""The width of the topic of a sample, and of a message for one agent."""


def pack(value: Any) -> bytes:
    """Pack with a buffer that starts small. msgpack's `packb` maps 256 kB for each call."""
    packer = Packer(buf_size=256)  # type: ignore[call-arg]  # the stubs predate msgpack 1.1
    packed: bytes = packer.pack(value)
    return packed


def encode(topic: bytes, message: Message) -> bytes:
    return topic + pack([VERSION, _TAGS[type(message)], *message])


def decode(body: bytes, limit: int = MAX_FRAME_BYTES) -> Message:
    """Return the checked message in a frame whose topic has been cut off."""
    if len(body) > limit:
        raise BadMessage("oversized")
    try:
        version, name, *fields = unpackb(body)
        kind = _KINDS.get(name)
    except Exception:  # msgpack's errors share no base class
        raise BadMessage("malformed") from None
    if version != VERSION:
        raise BadMessage("foreign")
    if kind is None or not _FIELDS[kind](fields):
        raise BadMessage("malformed")
    message: Message = kind(*fields)
    return message


def decode_as(kind: type[_M], body: bytes, limit: int = MAX_FRAME_BYTES) -> _M:
    message = decode(body, limit)
    if not isinstance(message, kind):
        raise BadMessage("malformed")
    return message


def other_version(body: bytes) -> tuple[int, int] | None:
    """Return the version and incarnation in a hello of another version, to refuse it by name.

    Every version starts its hello with these five fields.
    """
    try:
        version, _, _, _, incarnation, *_ = unpackb(body)
    except Exception:
        return None
    valid = _count(version) and _count(incarnation) and version != VERSION
    return (version, incarnation) if valid else None


def check_state(state: Any, size: int) -> None:
    """Raise unless `state` may enter an average."""
    if size == 1:
        if type(state) is not float:
            raise BadMessage("malformed")
        if not -MAX_MAGNITUDE <= state <= MAX_MAGNITUDE:
            raise BadMessage("non_finite")
    elif type(state) is list and len(state) == size:
        for value in state:
            check_state(value, 1)
    else:
        raise BadMessage("malformed")


def check_sample(sample: Any, size: int, sender: Hello) -> None:
    """Raise unless a sample fits its sender."""
    if sender.sends and type(sample) is list:
        for value in sample:
            check_state(value, 1)
        check_message(sample, size)
    elif sender.sends:
        raise BadMessage("malformed")
    else:
        check_state(sample, size)


def check_message(sample: list[float], size: int) -> None:
    """Raise unless a law's message follows the state, after the step that sent it."""
    if not (size < len(sample) <= size + 1 + MAX_STATE_SIZE and -1 <= sample[size] < 2**53):
        raise BadMessage("malformed")


def sender_of(frame: bytes) -> str | None:
    """Return the id that a sample or a heartbeat names, unchecked, for fault injection."""
    try:
        if frame.startswith(SAMPLE_TOPIC):
            reader = Unpacker(BytesIO(frame[TOPIC_BYTES:]), read_size=1024)
            reader.read_array_header()
            return str([reader.unpack() for _ in range(3)][2])
        _, name, _, sender, *_ = unpackb(frame[TOPIC_BYTES:])
    except Exception:
        return None
    return str(sender) if name == _TAGS[Heartbeat] else None
