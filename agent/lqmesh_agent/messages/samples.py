"""A sample on the wire: [version, run, id, incarnation, numbers], behind its topic.

Only the numbers ever change, and their size is fixed. So all that precedes them is one constant
prefix for each agent: a receiver checks it by a single lookup, and parses no msgpack. The
message of a user's law, whose length may vary, follows the array as further numbers.
"""

from struct import Struct, pack, unpack_from

from msgpack import unpackb

from lqmesh_agent.messages import wire

NO_CLOCK = -1.0


class SampleLayout:
    """The numbers of a sample: its step, the sender's clock and the state."""

    def __init__(self, state_size: int) -> None:
        self.numbers = Struct(f"<Qd{state_size}d")
        self.offset = -self.numbers.size
        """Where they start, counted from the end of the frame."""

    def pack_with_message(self, step: int, clock: float, *sample: float) -> bytes:
        return pack(f"<Qd{len(sample)}d", step, clock, *sample)

    def unpack_with_message(self, frame: bytes, prefix: bytes) -> tuple[int, float, list[float]]:
        count, rest = divmod(len(frame) - len(prefix) - 16, 8)
        if rest or count < 1 or len(frame) > wire.MAX_FRAME_BYTES or not frame.startswith(prefix):
            raise self.fault(frame)
        step, clock, *sample = unpack_from(f"<Qd{count}d", frame, len(prefix))
        return step, clock, sample

    def prefix(self, sender: wire.Hello) -> bytes:
        body = wire.pack([wire.VERSION, *sender[:3], bytes(-self.offset)])
        return wire.sample_topic(sender.incarnation) + body[: self.offset]

    def fault(self, frame: bytes) -> wire.BadMessage:
        """Say what is wrong with a sample that has no neighbor's prefix."""
        if len(frame) > wire.MAX_FRAME_BYTES:
            return wire.BadMessage("oversized")
        try:
            _, _, _, _, numbers = unpackb(frame[wire.TOPIC_BYTES :])
        except Exception:  # msgpack's errors share no base class
            numbers = None
        fits = isinstance(numbers, bytes) and len(numbers) == self.numbers.size
        return wire.BadMessage("foreign" if fits else "malformed")
