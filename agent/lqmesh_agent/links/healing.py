"""Whom the neighbors of a lost agent call, so that the network stays connected.

An agent sorts its neighbors by id, and tells each one its replacements: the two lines of those
before and after it. When the agent is lost, each neighbor calls the first of both its lines. That
joins them all in a path, and raises no degree by more than one.

A replacement that does not answer is lost too. The caller then tries the next in line, and also
that replacement's own first replacements, who are calling for the same reason.
"""

from typing import Any

DEPTH = 3
"""How many replacements a line holds, which keeps a heartbeat small whatever the degree."""

Line = list[Any]
"""Entries of [a replacement, its own first replacements], the nearest first."""


def name_replacements(neighbors: list[tuple[Any, list[Line]]]) -> list[list[Line]]:
    """Return each neighbor's two lines. Neighbors come sorted, with the lines that they named."""
    entries = [[name, [line[0][0] for line in lines if line]] for name, lines in neighbors]
    return [
        [entries[max(0, i - DEPTH) : i][::-1], entries[i + 1 : i + 1 + DEPTH]]
        for i in range(len(entries))
    ]


def fallbacks(unanswered: Line) -> list[Line]:
    """Return the lines to try after the first of a line has not answered."""
    (_, its_own), *rest = unanswered
    return [rest, *([[name, []]] for name in its_own)]


class Replacements:
    def __init__(self) -> None:
        self.mine: list[Line] = []
        """Whom the peer should call if this agent is lost."""
        self.peers: list[Line] = []
        """Whom this agent calls if the peer is lost."""
        self.line: Line | None = None
        """For a replacement that has named none of its own yet: the line that it came from."""
        self._taken = False

    def name(self, lines: list[Line]) -> None:
        self.mine = lines

    def hear(self, lines: list[Line]) -> None:
        self.peers = lines

    def take(self) -> list[Line]:
        """Return whom to call, once only: a later call could undo an unlink."""
        taken, self._taken = self._taken, True
        # A replacement that is lost before it names its own is like one that never answered.
        return [] if taken else fallbacks(self.line) if self.line else self.peers

    def begin_epoch(self) -> None:
        self.peers, self._taken = [], False

    def called_from(self, line: Line | None) -> None:
        self.line = line
