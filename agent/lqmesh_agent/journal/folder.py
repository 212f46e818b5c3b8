"""Where the journals lie: in a cluster's directory, or for agents started by hand the user's own."""

import os
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from lqmesh_agent.journal.format import path_of
from lqmesh_agent.journal.reader import JournalReader, incarnations_in, ship
from lqmesh_agent.journal.writer import MAX_BYTES
from lqmesh_agent.messages import wire

KEEP_UNFETCHED_S = 7 * 86400


class JournalFolder(NamedTuple):
    path: Path
    capacity: int = MAX_BYTES
    supervised: bool = True
    """Whether journals are left to the cluster's directory. If not, each agent removes its own."""

    @classmethod
    def of_user(cls) -> "JournalFolder":
        path = state_folder() / "journals"
        with suppress(OSError):
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(path, os.W_OK):
            path = Path(tempfile.gettempdir())  # each journal is private by its own mode
        return cls(path, supervised=False)

    def ship_named(self, fetch: wire.Fetch, own: int | None = None) -> wire.Shipment:
        """Answer from the journals that the request names, and from an agent's `own`.

        Any others may be of other runs.
        """
        named = [incarnation for incarnation, _ in fetch.positions if incarnation != own]
        shipment = ship(self.path, fetch, named if own is None else [own, *named])
        for incarnation, position in fetch.positions:
            if position is None and not self.supervised:
                self._remove_if_ended(incarnation)
        return shipment

    def remove_old(self) -> None:
        """Remove the journals of killed agents that no observer has come for."""
        for incarnation in incarnations_in(self.path):
            self._remove_if_ended(incarnation, KEEP_UNFETCHED_S)

    def _remove_if_ended(self, incarnation: int, age_s: float = 0.0) -> None:
        path = Path(path_of(self.path, incarnation))
        with suppress(OSError), JournalReader(path) as journal:
            if journal.ended and path.stat().st_mtime <= time.time() - age_s:
                path.unlink()


def state_folder() -> Path:
    """Return this user's folder for what must outlast a reboot."""
    return Path(os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state"), "lqmesh")
