"""The timers of one link, which `detector` reads."""

import math


class Liveness:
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
        """Set when a live link's ipc connection closes. The link is removed unless the peer
        reconnects within the timeout."""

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
