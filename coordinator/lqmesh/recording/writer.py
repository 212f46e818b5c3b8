"""Make and fill a recording."""

import json
import os
import sqlite3
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from lqmesh.files import cannot_write
from lqmesh.recording.format import APPLICATION_ID, FORMAT_VERSION, SCHEMA, Agent, Block
from lqmesh_agent import __version__
from lqmesh_agent.errors import InputError

GROW_BELOW_BYTES = 1024
"""Smaller blocks are extended in place, so that a slow run does not make one for each row."""


def fresh_path(name: str) -> Path:
    """Return an unused path under runs/."""
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}"
    return Path("runs", stem + ".sqlite")


def remove(path: Path) -> None:
    for suffix in "", "-wal", "-shm":
        Path(f"{path}{suffix}").unlink(missing_ok=True)


def create(path: Path, meta: dict[str, Any], *, force: bool = False) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"cannot write {path}: it is not a regular file; choose another path")
    try:
        if path.parent == Path("runs"):
            path.parent.mkdir(exist_ok=True)
        if force or not path.exists():
            remove(path)
        path.touch(exist_ok=False)
    except FileExistsError:
        raise InputError(
            f"{path} exists; choose another path, or replace it with --force"
        ) from None
    except OSError as error:
        raise cannot_write(path, error) from None
    try:
        with closing(Writer(path, new=True)) as writer:
            created = time.strftime("%Y-%m-%dT%H:%M:%S%z")
            writer.set_meta(lqmesh=__version__, created=created, **meta)
    except sqlite3.Error as error:
        remove(path)
        raise InputError(f"cannot write {path}: {error}; choose another path") from None


class Writer:
    def __init__(self, path: Path, *, new: bool = False) -> None:
        self.connection = sqlite3.connect(path.absolute(), timeout=5)
        # A write-ahead log lets readers in during the run, and survives the writer's death.
        self.connection.executescript("PRAGMA synchronous = NORMAL; PRAGMA journal_mode = WAL")
        if new:
            self.connection.executescript(
                f"BEGIN; PRAGMA application_id = {APPLICATION_ID};"
                f"PRAGMA user_version = {FORMAT_VERSION}; {SCHEMA} COMMIT;"
            )
        self._new = new
        self._tails: dict[int, Block] = {}
        self._pending: dict[tuple[int, int], Block] = {}

    @classmethod
    def seal(cls, path: str | Path) -> None:
        """Make one file of a recording whose writer may have been killed."""
        with suppress(sqlite3.Error):
            if Path(f"{path}-wal").exists():
                cls(Path(path)).close()

    def set_meta(self, **values: Any) -> None:
        rows = [(key, json.dumps(value)) for key, value in values.items()]
        self.connection.executemany("INSERT OR REPLACE INTO meta VALUES (?, ?)", rows)

    def add_agents(self, agents: Iterable[Agent]) -> None:
        rows = ((*agent[:3], json.dumps(agent.about)) for agent in agents)
        self.connection.executemany("INSERT OR REPLACE INTO agents VALUES (?, ?, ?, ?)", rows)

    def add_block(self, block: Block) -> None:
        tail = self._tails.pop(block.incarnation, None)
        if tail and (tail.stop_period, tail.neighbors) == (block.first_period, block.neighbors):
            block = tail._replace(
                row_count=tail.row_count + block.row_count,
                states=tail.states + block.states,
                refs=tail.refs + block.refs,
                lateness=tail.lateness + block.lateness,
                extras=tail.extras + block.extras,
            )
        if len(block.states) < GROW_BELOW_BYTES:
            self._tails[block.incarnation] = block
        self._pending[block.first_period, block.incarnation] = block

    def end_agent(self, incarnation: int) -> None:
        self._tails.pop(incarnation, None)

    def add_held(self, rows: Iterable[tuple[int, int, int, int | None]]) -> None:
        self.connection.executemany("INSERT OR IGNORE INTO held VALUES (?, ?, ?, ?)", rows)

    def add_event(self, period: int, incarnation: int | None, kind: str, detail: Any) -> None:
        row = (period, incarnation, kind, json.dumps(detail))
        self.connection.execute("INSERT INTO events VALUES (?, ?, ?, ?)", row)

    def commit(self) -> None:
        places = ", ".join("?" * len(Block._fields))
        statement = f"INSERT OR REPLACE INTO blocks VALUES ({places})"
        self.connection.executemany(statement, self._pending.values())
        self._pending.clear()
        self.connection.commit()

    def close(self) -> None:
        """Commit, and fold the log into the one file unless a reader still needs it."""
        try:
            self.commit()
            if not self._new:
                self.connection.execute("PRAGMA busy_timeout = 0")
                with suppress(sqlite3.OperationalError):
                    self.connection.execute("PRAGMA wal_checkpoint")
                    self.connection.execute("PRAGMA journal_mode = DELETE")
        finally:
            self.connection.close()
