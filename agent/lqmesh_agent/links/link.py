"""One end of a link. Anyone may read its parts; each part is written only by its own methods."""

from lqmesh_agent.links.buffer import SampleBuffer
from lqmesh_agent.links.delivery import Delivery
from lqmesh_agent.links.healing import Replacements
from lqmesh_agent.links.lifecycle import Lifecycle
from lqmesh_agent.links.liveness import Liveness
from lqmesh_agent.links.weighting import Weighting
from lqmesh_agent.messages.wire import Hello


class Peer:
    def __init__(self, address: str) -> None:
        self.address = address
        self.hello: Hello | None = None
        self.connected = False

    def connect(self, hello: Hello) -> None:
        self.hello, self.connected = hello, True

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
        self.replacements.hear([])

    @property
    def heard_s(self) -> float:
        return max(self.liveness.heard_s, self.buffer.last_sample_s)

    def is_owed(self, step: int) -> bool:
        """Say whether the peer may yet ask for this agent's sample before `step`."""
        return self.life.counts_at(step - 1) and self.buffer.peer_step < step
