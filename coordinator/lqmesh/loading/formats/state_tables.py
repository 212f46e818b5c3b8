"""Tables of states or positions: by id in any order, or by position."""

import re
from typing import Any

from lqmesh.loading.formats.grid import (
    MAX_TITLE_ROWS,
    NOT_A_NUMBER,
    Grid,
    as_ids,
    folded,
    is_number,
)
from lqmesh.scenario import schema
from lqmesh_agent.errors import InputError

_ID_NAME = re.compile("(agent|node|robot|bus|vertex|sensor)?(id|name|label|number|no)?")
_AXIS = re.compile(r"[xyz]|x\d+")


def from_state_table(grid: Grid, options: schema.Source, ids: list[str] | None) -> tuple[Any, str]:
    """Return a list of states, or a table of them by id, and how the grid was read."""
    header_row, places = grid.find_columns(options.columns) if options.columns else (None, None)
    start = _first_state(grid, options.header, ids) if header_row is None else header_row + 1
    body, above = grid.tail(start), grid.rows[start - 1] if start else []
    if not body.rows:
        raise InputError("the file holds no numbers")
    known = set(ids or ())
    _rejoin_decimals(body, above, options.decimal, known)
    width = max(map(len, body.rows))
    if len(body.rows) == 1 and len(known) > 1 and not places:  # one row holds them all
        values = body.numbers(body.rows, options.decimal)[0]
        by_id = set(above) == known and len(above) == width
        return (dict(zip(above, values, strict=True)) if by_id else values), "one row of states"
    header = (
        [""] * (width - len(above)) + above
        if width - 1 <= len(above) <= width and len(above) > (width > 1)
        else []
    )
    id_place = _id_column(body, header, places, known)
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


def _id_column(
    body: Grid, header: list[str], places: list[int] | None, known: set[str]
) -> int | None:
    width = max(map(len, body.rows))
    if len(places or range(width)) < 2:
        return None
    candidates = places[:1] if places else range(width)

    def cells(place: int) -> list[str]:
        return as_ids([row[place] for row in body.rows if place < len(row)])

    named = [
        p
        for p in candidates
        if p < len(header) and header[p] and _ID_NAME.fullmatch(folded(header[p]))
    ]
    worded = [p for p in candidates if sum(map(is_number, cells(p))) < len(body.rows) / 2]
    for place in named + worded:
        if not known or not known.isdisjoint(cells(place)):
            return place
    if named:
        return named[0]
    first = candidates[0]
    coordinate = first < len(header) and re.fullmatch(
        r"[xyz]\d*|state.*|value.*|pos.*", folded(header[first])
    )
    column = cells(first)
    counting = first < len(header) and not header[first] and set(column) != known
    if not (coordinate or counting) and len(known.intersection(column)) > 0.7 * len(column):
        return first
    return first if first in worded else None


def _number_columns(body: Grid, header: list[str]) -> list[int]:
    """Leave out columns of notes, and the row numbers that pandas and R write under no name."""
    places = []
    for place in range(max(map(len, body.rows))):
        cells = [row[place] for row in body.rows if place < len(row) and row[place]]
        counts = any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))
        index = (
            place == 0
            and counts
            and bool(header)
            and folded(header[0]) in ("", "index", "unnamed0")
        )
        if not index and any(is_number(cell) or NOT_A_NUMBER.fullmatch(cell) for cell in cells):
            places.append(place)
    return places
