"""One end of a link.

| Phase   | Means                             | Next                                          |
|---------|-----------------------------------|-----------------------------------------------|
| CALLING | dialled; no word in this epoch    | a pulse: OFFERED                              |
| OFFERED | has named the first period it can | the peer's offer: LIVE, from the later offer  |
|         | serve, and does not pass it       | no offer in time: CALLING                     |
| LIVE    | samples count from `start` on     | silence, a closed connection or a newer epoch |
|         |                                   | from the peer: CALLING; `until`: forgotten    |

Each return to CALLING starts a new epoch, so that no message of an older one can act.
"""

import math
from enum import Enum
from typing import Any

from lqmesh_agent.config import ALWAYS, NEVER, StepRange
from lqmesh_agent.messages.wire import Hello

PRUNE_AT_SAMPLES = 16
MAX_SAMPLES = 256


class Phase(Enum):
    CALLING = "calling"
    OFFERED = "offered"
    LIVE = "live"


class Link:
    # Slots keep what a sample touches close together, which counts among a thousand processes.
    __slots__ = (
        "ack",
        "address",
        "cause",
        "changed_sequence",
        "closed_s",
        "connected",
        "due",
        "epoch",
        "fallback",
        "farewell",
        "give_up_s",
        "heard_s",
        "in_use",
        "lost_s",
        "my_heirs",
        "offer",
        "oldest_period",
        "peer",
        "peer_heirs",
        "peer_period",
        "peer_sequence",
        "phase",
        "presumed_dead",
        "round_trip_s",
        "samples",
        "sequence",
        "since_s",
        "start",
        "timed_ask",
        "until",
        "wanted",
        "windows",
    )

    def __init__(self, address: str, epoch: int, now_s: float) -> None:
        self.address = address
        self.windows: tuple[StepRange, ...] = ALWAYS
        self.wanted = False
        """False while this end has only answered a call."""
        self.cause = "joined"
        """Why the link comes up, for the record."""
        self.peer: Hello | None = None
        self.due: int | None = None
        """A period that this end does not pass without the link, until `give_up_s`."""
        self.give_up_s = math.inf
        self.fallback: list[Any] | None = None
        """For a healing call: whom to try if nobody answers."""
        self.connected = False
        self.closed_s: float | None = None
        self.presumed_dead = False
        """An ipc connection has closed. The peer has a timeout to show that it only redialled."""
        self.lost_s: float | None = None
        self.round_trip_s = 0.0
        """The shortest seen, once one has been."""
        self.in_use = False
        self.my_heirs: list[Any] = []
        self.begin_epoch(epoch, now_s)

    def begin_epoch(self, epoch: int, now_s: float) -> None:
        self.epoch = epoch
        self.phase = Phase.CALLING
        self.since_s = self.heard_s = now_s
        self.offer: int | None = None
        self.start = self.until = NEVER
        self.farewell: str | None = None
        self.peer_heirs: list[Any] = []
        self.peer_period = 0
        self.sequence = self.peer_sequence = self.ack = 0
        self.changed_sequence = 1
        self.timed_ask: tuple[int, float] | None = None
        self.samples: dict[int, Any] = {}
        self.oldest_period = 0

    @property
    def name(self) -> str:
        return self.peer.id if self.peer else self.address

    @property
    def incarnation(self) -> int:
        return self.peer.incarnation if self.peer else 0

    @property
    def may_reconnect(self) -> bool:
        """Whether a closed connection can be the network's doing, and not the peer's end."""
        return not self.address.startswith("ipc://")

    @property
    def settled(self) -> bool:
        """Whether the peer has confirmed all that this end has to say."""
        return self.ack >= self.changed_sequence

    @property
    def end(self) -> int:
        return min(self.until, self.windows[-1][1])

    def acknowledge(self, sequence: int, now_s: float) -> None:
        self.ack = sequence
        if self.timed_ask and sequence >= self.timed_ask[0]:
            self.round_trip_s = min(self.round_trip_s or math.inf, now_s - self.timed_ask[1])
            self.timed_ask = None

    def scheduled(self, period: int) -> bool:
        return any(start <= period < stop for start, stop in self.windows)

    def counts_at(self, period: int) -> bool:
        return self.start <= period < self.until and self.scheduled(period)

    def is_owed(self, period: int) -> bool:
        """Whether the peer may yet ask for this agent's sample before `period`."""
        return self.counts_at(period - 1) and self.peer_period < period

    def is_out_of_reach(self, period: int) -> bool:
        """Whether the peer has gone too far to send its sample of `period` again."""
        return period not in self.samples and self.peer_period > period + 1

    def next_change(self, period: int) -> int:
        """Return the next period at which this link may alter what its agent waits for."""
        edges = [edge for window in self.windows for edge in window]
        edges += [self.start, self.until, self.due or 0, self.offer or 0]
        return min((edge for edge in edges if edge > period), default=NEVER)

    def newest(self, period: int) -> int | None:
        """Return the period of the newest sample that is not from the future."""
        return max((k for k in self.samples if k <= period), default=None)

    def prune(self, period: int) -> None:
        self.oldest_period = oldest = self.newest(period) or 0
        self.samples = {k: state for k, state in self.samples.items() if k >= oldest}
