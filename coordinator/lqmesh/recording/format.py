"""The tables of a recording. docs/recording.md explains each column."""

import json
from typing import Any, NamedTuple

APPLICATION_ID = 0x4C514D48  # "LQMH"
FORMAT_VERSION = 2
MAX_BLOCK_ROWS = 1024

SCHEMA = """
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE agents (
    incarnation INTEGER PRIMARY KEY, id TEXT NOT NULL, address TEXT NOT NULL, about TEXT NOT NULL
);
CREATE TABLE blocks (
    first_period INTEGER NOT NULL, incarnation INTEGER NOT NULL, row_count INTEGER NOT NULL,
    neighbors TEXT NOT NULL, states BLOB NOT NULL, refs BLOB NOT NULL, lateness BLOB NOT NULL,
    extras BLOB NOT NULL, weights TEXT NOT NULL, UNIQUE (first_period, incarnation)
);
CREATE TABLE held (
    period INTEGER NOT NULL, incarnation INTEGER NOT NULL, neighbor INTEGER NOT NULL,
    used_period INTEGER, PRIMARY KEY (period, incarnation, neighbor)
) WITHOUT ROWID;
CREATE TABLE events (
    period INTEGER NOT NULL, incarnation INTEGER, kind TEXT NOT NULL, detail TEXT NOT NULL
);
CREATE TABLE journals (
    incarnation INTEGER PRIMARY KEY, first_period INTEGER, stop_period INTEGER, position INTEGER,
    links TEXT NOT NULL
);
CREATE TABLE messages (
    period INTEGER NOT NULL, incarnation INTEGER NOT NULL, listeners INTEGER NOT NULL, numbers BLOB,
    PRIMARY KEY (period, incarnation)
) WITHOUT ROWID;
CREATE TABLE logs (
    period INTEGER NOT NULL, incarnation INTEGER NOT NULL, name TEXT NOT NULL, value REAL,
    PRIMARY KEY (period, incarnation, name)
) WITHOUT ROWID;
CREATE TABLE goal (period INTEGER PRIMARY KEY, distance REAL);
CREATE INDEX events_by_kind ON events (kind);
"""


class Block(NamedTuple):
    """Consecutive rows of one agent with the same neighbors, as little-endian float64."""

    first_step: int
    incarnation: int
    row_count: int
    neighbors: str
    states: bytes
    refs: bytes
    lateness: bytes = b""
    extras: bytes = b""
    weights: str = ""
    """JSON, with [hears, heard] for each neighbor; empty if all are plain."""

    @property
    def stop_step(self) -> int:
        return self.first_step + self.row_count


class Agent(NamedTuple):
    incarnation: int
    id: str
    address: str
    about: dict[str, Any]


class Journal(NamedTuple):
    """Which rows an agent has had, and how far its journal has been read."""

    incarnation: int
    first_step: int | None
    stop_step: int | None
    """The step after its last row, once that is known."""
    position: int | None
    """None once there is no more to read."""
    links: str = "[]"
    """JSON of the links that hold at that position."""


def link_columns(links: list[Any]) -> tuple[str, str]:
    """Return a block's `neighbors` and `weights`, from links of [incarnation, hears, heard]."""
    weights = [[list(hears), list(heard)] for _, hears, heard in links]
    plain = all(own == [[1], [1]] for own in weights)
    return json.dumps([link[0] for link in links]), "" if plain else json.dumps(weights)


class Event(NamedTuple):
    period: int
    """The step. This class is public, and has the name of the column."""
    agent: str | None
    """None for the observer's own verdicts."""
    kind: str
    detail: dict[str, Any]
