"""Read a recording, finished or still being written."""

import errno
import json
import os
import re
import shutil
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

from lqmesh.recording.format import (
    APPLICATION_ID,
    FORMAT_VERSION,
    MAX_BLOCK_ROWS,
    Agent,
    Block,
    Event,
    Journal,
)
from lqmesh.recording.window import Context, Window
from lqmesh_agent.errors import InputError

WINDOW_VALUES = 1 << 20
"""The size of one window's arrays, which bounds the memory of every reader."""


class Recording:
    def __init__(self, path: str | Path) -> None:
        self.path = path = Path(path)
        # Opening and closing the file here would release the locks that SQLite holds on it.
        if not (path.is_file() and os.access(path, os.R_OK)):
            code = (
                errno.EISDIR if path.is_dir() else errno.EACCES if path.exists() else errno.ENOENT
            )
            raise InputError(f"cannot read {path}: {os.strerror(code)}")
        self._copy: TemporaryDirectory[str] | None = None
        self._connection = self._connect()
        self._agents: dict[int, Agent] = {}
        self._rank: dict[str, int] | None = None
        try:
            self._check_format()
        except InputError:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()
        if self._copy:
            self._copy.cleanup()

    def _connect(self) -> sqlite3.Connection:
        """Open for reading. A file whose log is not folded in needs a folder that can be written."""
        uri = self.path.absolute().as_uri()
        connection = sqlite3.connect(uri + "?mode=ro", 30, uri=True)
        try:
            connection.execute("PRAGMA user_version")
        except sqlite3.Error as error:
            if error.sqlite_errorcode & 0xFF not in (
                sqlite3.SQLITE_READONLY,
                sqlite3.SQLITE_CANTOPEN,
            ):
                return connection
            connection.close()
            logs = [Path(f"{self.path}{suffix}") for suffix in ("-wal", "-journal")]
            if not (logs := [log for log in logs if log.exists() and log.stat().st_size]):
                return sqlite3.connect(uri + "?immutable=1", uri=True)
            self._copy = TemporaryDirectory()
            copy, *_ = (
                shutil.copyfile(x, Path(self._copy.name, x.name)) for x in (self.path, *logs)
            )
            return sqlite3.connect(copy)
        return connection

    def _check_format(self) -> None:
        if self._query("PRAGMA application_id") != [(APPLICATION_ID,)]:
            raise InputError(f"{self.path} is not an lqmesh recording; `lqmesh run` makes one")
        [(version,)] = self._query("PRAGMA user_version")
        self.version: int = version
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format {version}, but this lqmesh reads up to format "
                f"{FORMAT_VERSION}; upgrade lqmesh"
            )

    def _query(self, statement: str, *values: Any) -> list[Any]:
        try:
            return self._connection.execute(statement, values).fetchall()
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_NOTADB:
                return []
            raise self._damaged(error) from None

    def _damaged(self, error: Exception) -> InputError:
        return InputError(f"{self.path} is truncated or damaged ({error}); copy it again")

    def _json(self, text: str) -> Any:
        try:
            return json.loads(text)
        except ValueError as error:
            raise self._damaged(error) from None

    def meta(self, key: str, default: Any = None) -> Any:
        rows = self._query("SELECT value FROM meta WHERE key = ?", key)
        return self._json(rows[0][0]) if rows else default

    @property
    def period(self) -> float:
        return float(self.meta("period", 1.0))

    @property
    def state_size(self) -> int:
        return int(self.meta("state_size", 1))

    @property
    def tolerance(self) -> float:
        return float(self.meta("tolerance", 1e-3))

    def agents(self) -> list[Agent]:
        """Return every process, in the scenario's order of ids and then in natural order."""
        if self._rank is None:
            self._rank = {agent_id: i for i, agent_id in enumerate(self.meta("ids", []))}
        if self._query("SELECT count(*) FROM agents") != [(len(self._agents),)]:
            rank, rows = self._rank, self._query("SELECT * FROM agents")
            rows.sort(
                key=lambda row: (
                    (rank[row[1]], []) if row[1] in rank else (len(rank), _natural(row[1]))
                )
            )
            self._agents = {row[0]: Agent._make([*row[:3], self._json(row[3])]) for row in rows}
        return list(self._agents.values())

    def events(self, first_step: int = 0) -> list[Event]:
        rows = self._query(
            "SELECT period, id, kind, detail FROM events LEFT JOIN agents USING (incarnation) "
            "WHERE period >= ? ORDER BY period, id IS NULL, id, events.rowid",
            first_step,
        )
        return [Event._make([*row[:3], self._json(row[3])]) for row in rows]

    def stale(self, start: int, stop: int) -> list[tuple[int, int, int, int | None]]:
        """Return (step, agent, neighbor, step of the sample used) for each stale sample."""
        return self._query("SELECT * FROM held WHERE period >= ? AND period < ?", start, stop)

    def stale_steps(self, bucket: int) -> list[tuple[int, str]]:
        """Return (step, id) for each agent's first stale sample in each bucket of steps."""
        return self._query(
            "SELECT min(period), id FROM held JOIN agents USING (incarnation) "
            "GROUP BY period / ?, incarnation",
            bucket,
        )

    def stale_count(self) -> int:
        return int(self._query("SELECT count(*) FROM held")[0][0])

    def journals(self) -> list[Journal]:
        return [Journal(*row) for row in self._query("SELECT * FROM journals")]

    def events_of(self, *kinds: str) -> list[tuple[int, int, str, dict[str, Any]]]:
        """Return (incarnation, step, kind, detail) for the events of some kinds, in their order."""
        places = ", ".join("?" * len(kinds))
        statement = f"SELECT incarnation, period, kind, detail FROM events WHERE kind IN ({places})"
        rows = self._query(statement + " ORDER BY rowid", *kinds)
        return [(*row[:3], self._json(row[3])) for row in rows]

    def row_runs(self) -> list[tuple[int, int, int, list[int]]]:
        """Return (incarnation, first step, stop step, neighbors) for each unbroken run of rows."""
        rows = self._query(
            "SELECT incarnation, min(first_period), max(first_period + row_count), neighbors FROM ("
            "SELECT incarnation, first_period, row_count, neighbors, first_period + row_count - "
            "sum(row_count) OVER (PARTITION BY incarnation, neighbors ORDER BY first_period) AS run "
            "FROM blocks) GROUP BY incarnation, neighbors, run ORDER BY 1, 2"
        )
        return [(*row[:3], self._json(row[3])) for row in rows]

    def _query_since_format_2(self, statement: str, *values: Any) -> list[Any]:
        return self._query(statement, *values) if self.version > 1 else []

    def messages(self, start: int, stop: int) -> list[tuple[int, int, int, bytes | None]]:
        """Return (step, incarnation, listeners, numbers) for each call of a law's `send`."""
        statement = "SELECT * FROM messages WHERE period >= ? AND period < ? ORDER BY period"
        return self._query_since_format_2(statement, start, stop)

    def last_message(self, incarnation: int, stop: int) -> list[tuple[int, bytes]]:
        """Return (step, numbers) of an agent's last message before a step, if it has one."""
        return self._query_since_format_2(
            "SELECT period, numbers FROM messages WHERE incarnation = ? AND period < ? "
            "AND numbers NOT NULL ORDER BY period DESC LIMIT 1",
            *(incarnation, stop),
        )

    def message_size(self) -> int:
        rows = self._query_since_format_2("SELECT max(length(numbers)) / 8 FROM messages")
        return int(rows[0][0] or 0) if rows else 0

    def logs(self, start: int, stop: int) -> list[tuple[int, int, str, float | None]]:
        """Return (step, incarnation, name, value) for each value that a law has logged."""
        statement = "SELECT * FROM logs WHERE period >= ? AND period < ?"
        return self._query_since_format_2(statement, start, stop)

    def log_names(self) -> list[str]:
        return sorted(
            name for (name,) in self._query_since_format_2("SELECT DISTINCT name FROM logs")
        )

    def goal_distances(self, bucket: int = 1) -> list[tuple[int, float | None]]:
        """Return (step, distance) of the greatest distance from the goal in each bucket of steps."""
        statement = "SELECT period, max(distance) FROM goal GROUP BY period / ?"
        return self._query_since_format_2(statement, bucket)

    def extent(self) -> range:
        """Return the steps from the first row to the last."""
        [(first, stop)] = self._query(
            "SELECT (SELECT min(first_period) FROM blocks), max(first_period + row_count) "
            "FROM blocks WHERE first_period >= (SELECT max(first_period) FROM blocks) - ?",
            MAX_BLOCK_ROWS,
        )
        return range(first or 0, stop or 0)

    def window(self, start: int, stop: int) -> Window:
        rows = self._query(
            "SELECT * FROM blocks WHERE first_period > ?1 - ?3 AND first_period <= ?2 "
            "AND first_period + row_count > ?1 ORDER BY first_period",
            *(start, stop, MAX_BLOCK_ROWS),
        )
        blocks = [Block(*row) for row in rows]
        present = {block.incarnation for block in blocks}
        agents = [agent for agent in self.agents() if agent.incarnation in present]
        try:
            return Window(range(start, stop), agents, blocks, self._context())
        except (KeyError, TypeError, ValueError) as error:
            raise self._damaged(error) from None

    def _context(self) -> Context:
        tunings: dict[int, list[tuple[int, dict[str, Any]]]] = {}
        for incarnation, step, _, detail in self.events_of("tuned"):
            tunings.setdefault(incarnation, []).append((step, detail))
        return Context(self.period, self.state_size, tunings, self.meta("centralized_gain"))

    def windows(self, steps: range | None = None, values: int = WINDOW_VALUES) -> Iterator[Window]:
        """Walk through the steps in windows of about `values` numbers."""
        steps = self.extent() if steps is None else steps
        fitting = values / max(1, len(self.agents()) * self.state_size)
        # Each window takes time for each agent, so with very many agents it may be larger.
        span = max(1, int(fitting), min(int(8 * fitting), 64))
        for start in steps[::span]:
            window = self.window(start, min(start + span, steps.stop))
            if window.agents:
                yield window


def _natural(text: str) -> list[Any]:
    pieces = re.split(r"([0-9]+)", text)
    return [*((int(piece), piece) if i % 2 else piece for i, piece in enumerate(pieces))]
