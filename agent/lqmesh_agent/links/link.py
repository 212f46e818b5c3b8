"""One end of a link. Anyone may read its parts; each part is written only by its own methods."""

import math

from lqmesh_agent.links.buffer import SampleBuffer
from lqmesh_agent.links.healing import Replacements
from lqmesh_agent.links.lifecycle import Lifecycle
from lqmesh_agent.links.weighting import Weighting
from lqmesh_agent.messages.wire import Hello


class Peer:
    def __init__(self, address: str) -> None:
        self.address = address
        self.hello: Hello | None = None
        self.prefix = b""
        """The bytes with which its samples start."""
        self.connected = False

    def connect(self, hello: Hello, prefix: bytes) -> None:
        self.hello, self.prefix, self.connected = hello, prefix, True

    def disconnect(self) -> None:
        self.connected = False

    @property
    def name(self) -> str:
        return self.hello.id if self.hello else self.address

    @property
    def incarnation(self) -> int:
        return self.hello.incarnation if self.hello else 0

    @property
    def sends(self) -> bool:
        return bool(self.hello and self.hello.sends)

    @property
    def may_reconnect(self) -> bool:
        """Whether the network may have closed the connection while the peer lives."""
        return not self.address.startswith("ipc://")


class Delivery:
    """The numbering of a link's heartbeats, which shows what the peer has received."""

    def __init__(self, round_trip_s: float = 0.0) -> None:
        self.sequence = self.peer_sequence = 0
        self.round_trip_s = round_trip_s
        """The shortest that has been measured, or 0."""
        self._acknowledged = 0
        self._last_change = 1
        self._timed: tuple[int, float] | None = None

    @property
    def settled(self) -> bool:
        """Whether the peer has acknowledged this end's last change."""
        return self._acknowledged >= self._last_change

    def note_change(self) -> None:
        self._last_change = self.sequence + 1

    def number(self, now_s: float, ask: bool) -> int:
        """Return the number of the next heartbeat, and time it if it asks for an answer."""
        self.sequence += 1
        if ask and self._timed is None:
            self._timed = self.sequence, now_s
        return self.sequence

    def receive(self, sequence: int, ack: int, now_s: float) -> bool:
        """Take the numbers of the peer's heartbeat, and say whether one before it was lost."""
        lost = 0 < self.peer_sequence < sequence - 1
        self.peer_sequence, self._acknowledged = sequence, ack
        if self._timed and ack >= self._timed[0]:
            self.round_trip_s = min(self.round_trip_s or math.inf, now_s - self._timed[1])
            self._timed = None
        return lost


class Liveness:
    """The timers of one link, which `detector` reads."""

    def __init__(self, now_s: float) -> None:
        self.heard_s = now_s
        self.handshake_s = now_s
        """When the present stage of the handshake began."""
        self.give_up_s = math.inf
        """When the agent stops waiting for a link that is due."""
        self.closed_s: float | None = None
        """When the connection closed, until it is back or the peer is evicted."""
        self.lost_s: float | None = None
        """When the link was lost with no proof of the peer's death."""
        self.presumed_dead = False
        """Whether a closed ipc connection has evicted the peer, which has not said hello since."""

    def hear(self, now_s: float) -> None:
        self.heard_s = now_s

    def begin_handshake(self, now_s: float) -> None:
        self.handshake_s = now_s

    def give_up_at(self, time_s: float) -> None:
        self.give_up_s = time_s

    def set_closed(self, time_s: float | None) -> None:
        self.closed_s = time_s

    def set_lost(self, time_s: float | None) -> None:
        self.lost_s = time_s

    def presume_dead(self, dead: bool) -> None:
        self.presumed_dead = dead

    def postpone(self, seconds: float, last_sample_s: float, now_s: float) -> None:
        self.heard_s = min(now_s, max(self.heard_s, last_sample_s) + seconds)
        self.handshake_s = min(now_s, self.handshake_s + seconds)
        self.give_up_s += seconds
        if self.closed_s is not None:
            self.closed_s = min(now_s, self.closed_s + seconds)


class Link:
    __slots__ = ("buffer", "delivery", "life", "liveness", "peer", "replacements", "weighting")

    def __init__(self, address: str, epoch: int, now_s: float) -> None:
        self.peer = Peer(address)
        self.life = Lifecycle(epoch)
        self.delivery = Delivery()
        self.liveness = Liveness(now_s)
        self.buffer = SampleBuffer()
        self.replacements = Replacements()
        self.weighting = Weighting()

    def begin_epoch(self, epoch: int, now_s: float) -> None:
        self.life.begin_epoch(epoch)
        self.delivery, self.buffer = Delivery(self.delivery.round_trip_s), SampleBuffer()
        self.liveness.hear(now_s)
        self.liveness.begin_handshake(now_s)
        self.replacements.begin_epoch()

    @property
    def heard_s(self) -> float:
        return max(self.liveness.heard_s, self.buffer.last_sample_s)

    def is_pending(self, step: int) -> bool:
        """Say whether this end calls a peer whose samples should count at `step`."""
        calling = self.life.wanted and not (self.life.is_up or self.liveness.presumed_dead)
        return calling and self.life.scheduled(step)

    def is_owed(self, step: int) -> bool:
        """Say whether the peer may yet ask for this agent's sample before `step`."""
        return self.life.counts_at(step - 1) and self.buffer.peer_step < step
