"""Make a recording, and write rows and events into it."""

import json
import os
import shutil
import sqlite3
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from lqmesh.recording.format import APPLICATION_ID, FORMAT_VERSION, SCHEMA, Agent, Block, Journal
from lqmesh.util import locks
from lqmesh.util.files import cannot_write, is_on_network
from lqmesh_agent import __version__
from lqmesh_agent.errors import InputError

BUSY_S = 60
MAX_PENDING_NOTES = 1000
GROW_BELOW_BYTES = 1024
"""Smaller blocks are extended in place, so that a slow run does not make one for each row."""


def fresh_path(name: str) -> Path:
    """Return an unused path under runs/."""
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}"
    return Path("runs", stem + ".sqlite")


def _files(path: Path) -> list[Path]:
    return [Path(f"{path}{suffix}") for suffix in ("", "-wal", "-shm", "-journal")]


def _move(source: Path, target: Path) -> None:
    for old, new in zip(_files(source), _files(target), strict=True):
        new.unlink(missing_ok=True)
        if old.exists():
            old.rename(new)


class NewRecording:
    """An empty recording. Until `keep` is called, `undo` can bring back what it has replaced."""

    def __init__(
        self, path: Path, meta: dict[str, Any], *, force: bool = False, size: int = 0
    ) -> None:
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is not a regular file; choose another path")
        locks.refuse_if_live(path)
        if path.exists() and not force:
            raise InputError(f"{path} exists; choose another path, or replace it with --force")
        self._path = path.resolve()
        self._former: Path | None = self._path.with_name(f".lqmesh-{os.urandom(4).hex()}")
        try:
            if path.parent == Path("runs"):
                path.parent.mkdir(exist_ok=True)
            _check_space(path, size)
            _move(self._path, self._former)
            self._path.touch(exist_ok=False)
        except OSError as error:
            raise cannot_write(path, error) from None
        try:
            with closing(Writer(path, new=True)) as writer:
                writer.set_meta(
                    lqmesh=__version__, created=time.strftime("%Y-%m-%dT%H:%M:%S%z"), **meta
                )
        except sqlite3.Error as error:
            self.undo()
            raise InputError(f"cannot write {path}: {error}; choose another path") from None

    def keep(self) -> None:
        for file in _files(self._former) if self._former else ():
            file.unlink(missing_ok=True)
        self._former = None

    def undo(self) -> None:
        if self._former:
            _move(self._former, self._path)
            locks.remove(self._path)
            self._former = None


def _check_space(path: Path, size: int) -> None:
    free = shutil.disk_usage(path.absolute().parent).free
    if size > free:
        raise InputError(
            f"{path} would need about {size / 1e6:,.0f} MB, but its disk has {free / 1e6:,.0f} MB free; "
            "shorten the run, choose another disk with --out, or record nothing with --no-observer"
        )


class Writer:
    def __init__(self, path: Path, *, new: bool = False) -> None:
        self._path = path
        try:
            self._lock = locks.hold(path)
        except OSError as error:
            raise cannot_write(path, error) from None
        self.connection = sqlite3.connect(path.absolute().as_uri() + "?mode=rw", BUSY_S, uri=True)
        # A write-ahead log lets readers in during the run. It needs memory that all of them share,
        # so on a network file system readers and the writer take turns instead.
        mode = "DELETE" if is_on_network(path) else "WAL"
        self.connection.executescript(f"PRAGMA synchronous = NORMAL; PRAGMA journal_mode = {mode}")
        if new:
            self.connection.executescript(
                f"BEGIN; PRAGMA application_id = {APPLICATION_ID};"
                f"PRAGMA user_version = {FORMAT_VERSION}; {SCHEMA} COMMIT;"
            )
        self._new = new
        self._messages: list[tuple[Any, ...]] = []
        self._logs: list[tuple[Any, ...]] = []
        self._tails: dict[int, Block] = {}
        self._pending: dict[tuple[int, int], Block] = {}

    def set_meta(self, **values: Any) -> None:
        rows = [(key, json.dumps(value)) for key, value in values.items()]
        self.connection.executemany("INSERT OR REPLACE INTO meta VALUES (?, ?)", rows)

    def add_agents(self, agents: Iterable[Agent]) -> None:
        rows = ((*agent[:3], json.dumps(agent.about)) for agent in agents)
        self.connection.executemany("INSERT OR REPLACE INTO agents VALUES (?, ?, ?, ?)", rows)

    def set_journals(self, journals: Iterable[Journal]) -> None:
        self.connection.executemany(
            "INSERT OR REPLACE INTO journals VALUES (?, ?, ?, ?, ?)", journals
        )

    def reopen(self) -> None:
        """Mark the recording as unfinished."""
        self.connection.execute("DELETE FROM meta WHERE key = 'observer'")

    def delete_verdicts(self) -> None:
        self.connection.execute("DELETE FROM events WHERE incarnation IS NULL")

    def add_block(self, block: Block) -> None:
        tail = self._tails.pop(block.incarnation, None)
        if (
            tail
            and tail.stop_step == block.first_step
            and (tail.neighbors, tail.weights) == (block.neighbors, block.weights)
        ):
            block = tail._replace(
                row_count=tail.row_count + block.row_count,
                states=tail.states + block.states,
                refs=tail.refs + block.refs,
                lateness=tail.lateness + block.lateness,
                extras=tail.extras + block.extras,
            )
        if len(block.states) < GROW_BELOW_BYTES:
            self._tails[block.incarnation] = block
        self._pending[block.first_step, block.incarnation] = block

    def end_agent(self, incarnation: int) -> None:
        self._tails.pop(incarnation, None)

    def add_stale(self, rows: Iterable[tuple[int, int, int, int | None]]) -> None:
        self.connection.executemany("INSERT OR IGNORE INTO held VALUES (?, ?, ?, ?)", rows)

    def add_message(
        self, step: int, incarnation: int, listeners: int, numbers: bytes | None
    ) -> None:
        self._messages.append((step, incarnation, listeners, numbers))
        if len(self._messages) >= MAX_PENDING_NOTES:
            self._write_law_notes()

    def add_logs(self, step: int, incarnation: int, logs: dict[str, float]) -> None:
        self._logs += [(step, incarnation, str(name), float(x)) for name, x in logs.items()]
        if len(self._logs) >= MAX_PENDING_NOTES:
            self._write_law_notes()

    def _write_law_notes(self) -> None:
        for table, rows in ("messages", self._messages), ("logs", self._logs):
            self.connection.executemany(f"INSERT OR REPLACE INTO {table} VALUES (?, ?, ?, ?)", rows)
            rows.clear()

    def add_goal_distances(self, rows: Iterable[tuple[int, float]]) -> None:
        self.connection.executemany("INSERT OR REPLACE INTO goal VALUES (?, ?)", rows)

    def add_event(self, step: int, incarnation: int | None, kind: str, detail: Any) -> None:
        row = (step, incarnation, kind, json.dumps(detail))
        self.connection.execute("INSERT INTO events VALUES (?, ?, ?, ?)", row)

    def commit(self) -> None:
        places = ", ".join("?" * len(Block._fields))
        statement = f"INSERT OR REPLACE INTO blocks VALUES ({places})"
        self.connection.executemany(statement, self._pending.values())
        self._pending.clear()
        self._write_law_notes()
        self.connection.commit()

    def close(self, *, resumable: bool = False) -> None:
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
            if not resumable:
                locks.remove(self._path)
            self._lock.close()
