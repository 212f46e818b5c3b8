"""Tables of states or positions: by id in any order, or by position."""

import re
from typing import Any

from lqmesh.loading.formats.grid import (
    MAX_TITLE_ROWS,
    NOT_A_NUMBER,
    Grid,
    as_ids,
    folded,
    is_count,
    is_index_name,
    is_number,
    is_total,
)
from lqmesh.loading.formats.readings import Choice, ambiguity, narrowed
from lqmesh.scenario import schema
from lqmesh_agent.errors import InputError

_ID_NAME = re.compile("(agent|node|robot|bus|vertex|sensor)?(id|name|label|number|no)?")
_COORDINATE = re.compile(r"[xyz]\d*|state.*|value.*|pos.*")
_AXIS = re.compile(r"[xyz]|x\d+")


def from_state_table(
    grid: Grid, options: schema.Source, ids: list[str] | None, *, guess: bool = True
) -> tuple[Any, str]:
    """Return a list of states, or a table of them by id, and how the grid was read.

    With `guess`, an unnamed first column that holds the agents' ids is taken for them.
    """
    header_row, places = grid.find_columns(options.columns) if options.columns else (None, None)
    start = _first_state(grid, options.header, ids) if header_row is None else header_row + 1
    above = grid.rows[start - 1] if start else []
    body = grid.tail(start).without(above)
    if not body.rows:
        raise InputError("the file holds no numbers")
    known = set(ids or ())
    _rejoin_decimals(body, above, options.decimal, known)
    width = max(map(len, body.rows))
    if not places and (names := _agents_in_header(above, width, len(body.rows), known)):
        cells = body.numbers([row[width - len(names) :] for row in body.rows], options.decimal)
        return dict(
            zip(names, map(list, zip(*cells, strict=True)), strict=True)
        ), "a column for each agent"
    if len(body.rows) == 1 and len(known) > 1 and not places:
        return body.numbers(body.rows, options.decimal)[0], "one row of states"
    header = (
        [""] * (width - len(above)) + above
        if width - 1 <= len(above) <= width and len(above) > (width > 1)
        else []
    )
    if isinstance(given := options.id_column, bool):
        id_place = None
    elif given:
        [id_place] = grid.find_columns([given])[1]
    else:
        id_place = _id_column(body, header, places, known, guess)
    places = [p for p in places or _number_columns(body, header) if p != id_place]
    axes = [folded(header[p]) for p in places if p < len(header)]
    if not options.columns and len(axes) == len(places) and all(map(_AXIS.fullmatch, axes)):
        places.sort(key=lambda p: (len(header[p]), folded(header[p])))
    if not places:
        raise InputError("the file has no column of numbers")
    rows = body.numbers(
        [list(cells) for cells in zip(*map(body.column, places), strict=True)], options.decimal
    )
    columns = ", ".join(
        header[p] if p < len(header) and header[p] else str(p + 1) for p in places[:8]
    )
    how = f"{len(rows):,} rows of {len(places)} coordinate(s) from column(s) {columns}"
    if id_place is None:
        return rows, f"{how}, by position"
    by_name: dict[str, list[float]] = {}
    for name, row, line in zip(as_ids(body.column(id_place)), rows, body.lines, strict=True):
        if not known and is_total(name):
            raise InputError(f"line {line}: {name!r} is no agent; remove the line")
        if by_name.setdefault(name, row) is not row:
            raise InputError(f"line {line} repeats agent {name!r}; remove one of its rows")
    return by_name, f"{how}, by the id in column {id_place + 1}"


def _first_state(grid: Grid, header: bool | None, ids: list[str] | None) -> int:
    """Pass over the title and the header. A faulty first state must stay, to be refused."""
    rows, known = grid.rows, set(ids or ())
    numeric = [i for i, cell in enumerate(rows[-1]) if is_number(cell)]

    def holds_data(row: list[str]) -> bool:
        fitting = [
            is_number(row[i]) or bool(NOT_A_NUMBER.fullmatch(row[i]))
            for i in numeric
            if i < len(row)
        ]
        wordy = grid.delimiter == " " and len(row) > len(rows[-1]) and not is_number(row[0])
        return not wordy and (
            any(fitting)
            or (row[0] in known and len(row) == len(rows[-1]) > 1 and not known.issuperset(row))
        )

    start = next(
        (i for i, row in enumerate(rows[:MAX_TITLE_ROWS]) if holds_data(row)),
        min(len(rows), MAX_TITLE_ROWS),
    )
    if start < len(rows) - 1 and not start:
        # pandas heads its columns 0, 1, ..., and a row of states may stand under its agents' ids.
        numbered = [cell for cell in rows[0] if cell] == [
            str(i) for i in range(len(rows[0]) - (not rows[0][0]))
        ]
        spare = numbered and (not rows[0][0] or len(rows) == len(known) + 1)
        start += (
            bool(header)
            if header is not None
            else spare or (len(rows) == 2 < len(known) and set(rows[0]) == known)
        )
    return start


def _rejoin_decimals(body: Grid, above: list[str], decimal: str | None, known: set[str]) -> None:
    """One column with decimal commas looks like two columns of whole numbers."""
    split = re.compile(r"[-+−]?\d+(,\d+([eE][-+]?\d+)?)?")
    if body.delimiter != "," or decimal == "." or len(above) > 1:
        return
    if not all(split.fullmatch(",".join(row)) for row in body.rows) or len(body.rows) < len(known):
        return
    evident = decimal == "," or len({len(row) for row in body.rows}) > 1
    if not evident and known and {row[0] for row in body.rows} == known:
        return
    if not evident and not (above and " " not in above[0]):
        raise InputError(
            f"{','.join(body.rows[0])} on line {body.lines[0]} may be one number or two; "
            'set decimal = "," for one, or decimal = "." for two'
        )
    body.rows, body.delimiter = [[",".join(row)] for row in body.rows], ";"


def _agents_in_header(above: list[str], width: int, rows: int, known: set[str]) -> list[str]:
    """Return the agent of each column, if the header names them as they are or after a prefix."""
    names = above[1:] if len(above) == len(known) + 1 and is_index_name(above[0]) else above
    if len(known) < 2 or len(names) != len(known) or width - len(names) not in (0, 1):
        return []
    if set(names := as_ids(names)) == known:
        # pandas heads any unnamed columns 0, 1, ..., which may be coordinates as well as agents.
        return [] if rows == len(known) and is_count(names) else names
    prefix = names[0].rstrip("0123456789")
    bare = [name.removeprefix(prefix) for name in names]
    return (
        bare
        if set(bare) == known and (rows == 1 or not _COORDINATE.fullmatch(folded(prefix)))
        else []
    )


def _id_column(
    body: Grid, header: list[str], places: list[int] | None, known: set[str], guess: bool
) -> int | None:
    """Return the column of ids, by its name or else by its cells. Raise if both readings fit."""
    candidates = places or list(range(max(map(len, body.rows))))
    if len(candidates) < 2:
        return None
    names = {p: header[p] if p < len(header) else None for p in candidates}
    cells = {p: as_ids([row[p] for row in body.rows if p < len(row)]) for p in candidates}
    named = [
        p for p, name in names.items() if name and folded(name) and _ID_NAME.fullmatch(folded(name))
    ]
    worded = [p for p in candidates if sum(map(is_number, cells[p])) < len(body.rows) / 2]
    for place in named + worded:
        if not known or not known.isdisjoint(cells[place]):
            return place
    if named or candidates[0] in worded:
        return (named or worded)[0]
    first, count = candidates[0], len(body.rows)
    free = [p for p, name in names.items() if not (name and _COORDINATE.fullmatch(folded(name)))]
    whole = [p for p in free if len(set(cells[p])) == count and all(map(str.isdigit, cells[p]))]
    index = names[first] is not None and is_index_name(str(names[first]))
    if known:
        fitting = [p for p in whole if set(cells[p]) == known]
        if (
            first in free
            and not index
            and len(known.intersection(cells[first])) > 0.7 * count
            and guess
        ):
            return first
    else:
        fractions = any(not cell.lstrip("-").isdigit() for p in candidates[1:] for cell in cells[p])
        fitting = (
            [first] if first in whole and len(candidates) > 2 and fractions and not index else []
        )
    fitting = narrowed(fitting, lambda p: names[p] and not is_index_name(str(names[p])))
    if len(fitting) == 1 and names[fitting[0]] is not None and not str(names[fitting[0]]).isdigit():
        return fitting[0]
    if not fitting and index and first in whole and not is_count(cells[first]):
        return first  # the rows were sorted or filtered, so their order says nothing
    if fitting and count > 2:
        choices = [
            Choice(f"a column of ids in column {p + 1}", f"id_column = {p + 1}") for p in fitting
        ]
        raise ambiguity(
            "this table", [*choices, Choice("rows in the agents' order", "id_column = false")]
        )
    return None


def _number_columns(body: Grid, header: list[str]) -> list[int]:
    """Leave out columns of notes, and the row numbers that pandas and R write under no name."""
    places = []
    for place in range(max(map(len, body.rows))):
        cells = [row[place] for row in body.rows if place < len(row) and row[place]]
        index = place == 0 and header and is_index_name(header[0]) and all(map(str.isdigit, cells))
        if not index and any(is_number(cell) or NOT_A_NUMBER.fullmatch(cell) for cell in cells):
            places.append(place)
    return places
