"""Tables with one edge in each row."""

import re

import numpy as np

from lqmesh.scenario import schema
from lqmesh.scenario.formats.grid import MAX_TITLE_ROWS, Grid, as_ids, folded, is_number
from lqmesh.scenario.network import Network, Warn, from_pairs
from lqmesh_agent.errors import InputError

_NOUN = "(node|bus|agent|vertex|id|name|robot|label)*"
_SOURCE = re.compile(
    f"{_NOUN}(source|src|from|start|origin|tail|sender){_NOUN}|(node|bus|agent|vertex|id|robot)[1a]|fbus|[ui]"
)
_TARGET = re.compile(
    f"{_NOUN}(target|tgt|dst|dest|destination|to|end|head|receiver){_NOUN}|(node|bus|agent|vertex|id|robot)[2b]|tbus|[vj]"
)


def named_columns(grid: Grid) -> tuple[int, list[int]] | None:
    """Find a header that names the endpoints in one of the usual ways."""
    for number, row in enumerate(grid.rows[:MAX_TITLE_ROWS]):
        found = [
            [i for i, cell in enumerate(row) if end.fullmatch(folded(cell))]
            for end in (_SOURCE, _TARGET)
        ]
        if all(found):
            places = [found[0][0], found[1][0]]
            names = {row[place] for place in places}
            # Agents may well be called u and v, but then they turn up again.
            if len(grid.rows) > 1 and (
                min(map(len, names)) > 1
                or all(names.isdisjoint(r) for r in grid.rows if r is not row)
            ):
                return number, places
    return None


def looks_like_edges(grid: Grid) -> bool:
    """Say whether a table of numbers makes a simple graph when read as edges."""
    pairs = [frozenset(row[:2]) for row in grid.rows]
    whole = all(cell.isdigit() for cell in as_ids([cell for pair in pairs for cell in pair]))
    return whole and all(len(pair) == 2 for pair in pairs) and len(set(pairs)) == len(pairs)


def from_edge_list(grid: Grid, options: schema.Graph, warn: Warn) -> tuple[Network, str]:
    arrows = {row[1] for row in grid.rows[-1:] if len(row) > 2} & {"--", "->", "-"}
    header_row, places = None, [0, 2 if arrows else 1]
    if options.columns:
        if len(options.columns) != 2:
            raise InputError("graph.columns names the two endpoints, so it needs two items")
        header_row, places = grid.find_columns(options.columns)
    elif options.header is not False and (named := named_columns(grid)):
        header_row, places = named
    start = _first_edge(grid, places, options.header) if header_row is None else header_row + 1
    body = grid.tail(start)
    ends = as_ids([cell for pair in zip(*map(body.column, places), strict=True) for cell in pair])
    if not options.format and not options.columns and header_row is None:
        _refuse_ragged_matrix(body, ends)
    others = [cell for row in body.rows[:1000] for i, cell in enumerate(row) if i not in places]
    if any(
        (is_number(cell) and not re.fullmatch(r"1([.,]0*)?", cell)) or "weight" in cell
        for cell in others
    ):
        warn("ignored the weights, or other columns of numbers: each link counts the same")
    declared = any(re.search(r"\b(directed|asym)\b", text, re.I) for text in grid.comments[:20])
    denied = any(re.search(r"\bundirected\b", text, re.I) for text in grid.comments[:20])
    directed = (declared and not denied) or "->" in arrows or "directed" in map(str.lower, others)
    network = from_pairs(None, ends, warn, directed=directed, symmetrize=options.symmetrize)
    skipped = f", after {start} row(s) of title or header" if start else ""
    return network, f"an edge list in columns {places[0] + 1} and {places[1] + 1}{skipped}"


def _first_edge(grid: Grid, places: list[int], header: bool | None) -> int:
    rows, width = grid.rows, max(places) + 1

    def ends(row: list[str]) -> list[str]:
        return [row[place] for place in places if place < len(row) and row[place]]

    limit = min(MAX_TITLE_ROWS, len(rows) - 1)
    # A title is a lone cell, or, between spaces, any number of words but the table's own.
    misfit = (
        len(ends(row)) < 2
        or (
            grid.delimiter == " " and len(row) > max(width, len(rows[-1])) and not is_number(row[0])
        )
        for row in rows[:limit]
    )
    start = next((i for i, title in enumerate(misfit) if not title), limit)
    if header is not None:
        return start + header
    # Over numbered agents, the leading rows of words are the header.
    worded = [not any(map(is_number, ends(row))) for row in rows[start:]]
    count = sum(worded)
    if 0 < count <= limit - start and all(worded[:count]):
        return start + count
    first, rest = rows[start], rows[start + 1 :]
    known = {cell for row in rest for cell in ends(row)}
    counts = first == [str(len(known)), str(len(rest))] and (
        first[0] == first[1] or first[1] not in known
    )
    if not rest or (
        not counts and (not known.isdisjoint(ends(first)) or all(map(is_number, ends(first))))
    ):
        return start
    if any(
        is_number(below) and not is_number(cell)
        for cell, below in zip(first, rest[0], strict=False)
    ):
        return start + 1
    raise InputError(
        f"line {grid.lines[start]}, {first[:6]}, may be a header or an edge; "
        "set header = true or header = false under [graph]"
    )


def _refuse_ragged_matrix(body: Grid, ends: list[str]) -> None:
    """A matrix that has lost a row or a cell must not pass for edges between agents 0 and 1."""
    widths = [len(row) for row in body.rows]
    if (
        len(widths) > 1
        and max(widths) > 2
        and all(map(is_number, ends))
        and not looks_like_edges(body)
    ):
        values = np.array(ends[:4000])
        if (values == "0").mean() > 0.3 or len(set(ends)) < 3 or any(end[0] == "-" for end in ends):
            raise InputError(
                f"this looks like a matrix, but its {len(widths)} rows have {min(widths)} to "
                f'{max(widths)} numbers; make it square, or set format = "edges" under [graph]'
            )
