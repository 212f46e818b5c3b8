"""The numbering of a link's heartbeats, which shows what the peer has received."""

import math


class Delivery:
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
