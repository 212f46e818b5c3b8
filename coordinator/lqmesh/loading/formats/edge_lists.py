"""Tables with one edge in each row."""

import ast
import re
from itertools import pairwise

import numpy as np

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
from lqmesh.loading.formats.readings import Choice, ambiguity
from lqmesh.network.graph import Network
from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import Warn
from lqmesh.scenario.edges import IGNORED_WEIGHTS, from_pairs
from lqmesh_agent.arrays import Floats
from lqmesh_agent.errors import InputError

_ARROWS = ("--", "->", "-")
_WEIGHT_NAMES = (["weight"], ["weights"], ["w"])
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
            if all(names.isdisjoint(other) for other in grid.rows if other != row):
                return number, places
    return None


def is_simple(pairs: list[list[str]]) -> bool:
    """Say whether pairs of cells are links between ids, with no self-loop and no link twice."""
    ends = as_ids([cell for pair in pairs for cell in pair])
    links = set(map(frozenset, zip(ends[::2], ends[1::2], strict=True)))
    whole = all(end.isdigit() or not is_number(end) for end in ends)
    return whole and len(links) == len(pairs) and all(len(link) == 2 for link in links)


def _arrow(grid: Grid) -> str | None:
    return grid.rows[-1][1] if len(grid.rows[-1]) > 2 and grid.rows[-1][1] in _ARROWS else None


def end_columns(grid: Grid, options: schema.Graph) -> list[tuple[int | None, list[int]]]:
    """Return each pair of columns that may hold the ends, with the header's row if that is known."""
    if options.columns:
        if len(options.columns) != 2:
            raise InputError("graph.columns names the two endpoints, so it needs two items")
        header_row, places = grid.find_columns(options.columns)
        named = header_row is None and options.header is None and named_columns(grid)
        return [(named[0] if named else header_row, places)]
    if options.header is not False and (named := named_columns(grid)):
        return [named]
    if _arrow(grid):
        return [(None, [0, 2])]
    first, body = grid.rows[0], grid.rows[1:]
    if len(first) > 2 and options.header is not False and is_index_name(first[0]) and body:
        return [(0, [1, 2])]
    # A first column that counts the rows may be agents along a line, or the numbers of the edges.
    counts = len(body) > 2 and is_count([row[0] for row in body[:1000]], starts=(0, 1, 2))
    if counts and all(len(row) > 2 and not re.search("[.,{]", row[2]) for row in body):
        along_a_line = all(row[1] == below[0] for row, below in pairwise(body))
        if not along_a_line and len({row[2] for row in body}) > 1:
            return [(None, [0, 1]), (None, [1, 2])]
    return [(None, [0, 1])]


def from_edge_list(
    grid: Grid, header_row: int | None, places: list[int], options: schema.Graph, warn: Warn
) -> tuple[Network, str]:
    if not (options.format or options.columns):
        _refuse_lone_header(grid)
        if not named_columns(grid):
            _refuse_broken_matrix(grid)
    start = _first_edge(grid, places, options.header) if header_row is None else header_row + 1
    body = grid.tail(start).without(grid.rows[start - 1]) if start else grid
    if not body.rows:
        raise InputError("the file has a header, but no edges")
    ends = as_ids([cell for pair in zip(*map(body.column, places), strict=True) for cell in pair])
    if is_total(ends[-2]) and ends.count(ends[-2]) == 1 and is_number(ends[-1]):
        raise InputError(f"line {body.lines[-1]}: {ends[-2]!r} is no agent; remove the line")
    _check_stray_words(body, ends, warn)
    others = [cell for row in body.rows[:1000] for i, cell in enumerate(row) if i not in places]
    header = [folded(cell) for cell in grid.rows[start - 1]] if start else []
    weights = _weights(grid, body, header, places, options) if options.weights else None
    if options.weights is None:
        _refuse_zero_weights(body, header, places)
    numbers = (
        "weight" in c or (is_number(c) and not re.fullmatch(r"1([.,]0*)?", c)) for c in others
    )
    if weights is None and any(numbers):
        warn(IGNORED_WEIGHTS)
    remarks = " ".join(grid.comments[:20]).lower()
    declared = re.search(r"\b(directed|asym)\b", remarks) and "undirected" not in remarks
    directed = bool(declared) or _arrow(grid) == "->" or "directed" in map(str.lower, others)
    network = from_pairs(None, ends, warn, options=options, has_arrows=directed, weights=weights)
    skipped = f", after {start} row(s) of title or header" if start else ""
    return network, f"an edge list in columns {places[0] + 1} and {places[1] + 1}{skipped}"


def _refuse_zero_weights(body: Grid, header: list[str], ends: list[int]) -> None:
    """A matrix that was stacked into rows lists every pair, with a weight of 0 for no link."""
    others = [place for place in range(len(body.rows[0])) if place not in ends]
    named = [place for place in others if header[place : place + 1] in _WEIGHT_NAMES]
    stacked = (
        len(body.rows) ** 0.5 % 1 == 0
        and len(body.rows) > 1
        and len({*(row[ends[0]] for row in body.rows)}) ** 2 == len(body.rows)
    )
    for place in named or (others[-1:] if stacked else []):
        for line, row in zip(body.lines, body.rows, strict=True):
            if (
                row[place:]
                and row[place][:1] in ("0", "F")
                and re.fullmatch("0([.,]0*)?|False", row[place])
            ):
                choices = [Choice("no link", "weights = true"), Choice("a link", "weights = false")]
                raise ambiguity(f"the weight of 0 on line {line}", choices)


def _weights(
    grid: Grid, body: Grid, header: list[str], ends: list[int], options: schema.Graph
) -> Floats:
    """Read the column that `weights` names, or the one that can be meant."""
    if "{" in "".join(body.rows[0][2:3]):  # networkx writes each edge's attributes as a dict
        name = "weight" if options.weights is True else options.weights
        dicts = [
            ast.literal_eval(re.sub(r"np\.\w+\(([^)]*)\)", r"\1", " ".join(row[2:])))
            for row in body.rows
        ]
        if not any(name in data for data in dicts):
            raise InputError(f"no edge has the attribute {name!r}; correct weights")
        return np.array([float(data.get(name, 1)) for data in dicts])
    if options.weights is not True:
        places = grid.find_columns([schema.as_column(options.weights)])[1]
    else:
        row = body.rows[0]
        places = [i for i, cell in enumerate(row) if i not in ends and is_number(cell)]
        places = [i for i in places if i or not (header and is_index_name(header[0]))]
        places = [i for i in places if header[i : i + 1] in _WEIGHT_NAMES] or places
    if len(places) != 1:
        raise InputError(
            f"the table has {len(places)} columns that may be weights; "
            'name one with weights = "NAME", or by its number from 1'
        )
    return np.ravel(body.numbers([[cell] for cell in body.column(places[0])], options.decimal))


def _first_edge(grid: Grid, places: list[int], header: bool | None) -> int:
    """Return the row of the first edge, where no header has a known name."""
    rows = grid.rows
    ends = [[row[place] for place in places if place < len(row) and row[place]] for row in rows]

    def is_title(i: int) -> bool:
        """A title is a lone cell or, between spaces, more words than the table has."""
        wordy = grid.delimiter == " " and len(rows[i]) > len(rows[-1]) and not is_number(rows[i][0])
        return wordy or (len(ends[i]) < 2 and not any(map(is_number, ends[i])))

    limit = min(MAX_TITLE_ROWS, len(rows) - 1)
    start = next((i for i in range(limit) if not is_title(i)), limit)
    if header is not None:
        return start + header
    # Over numbered agents, the leading rows of words are the header.
    numbered = next((i for i in range(start, limit + 1) if any(map(is_number, ends[i]))), start)
    if numbered > start and all(is_number(end) for pair in ends[numbered:] for end in pair):
        return numbered
    first, rest = rows[start], rows[start + 1 :]
    known = {end for pair in ends[start + 1 :] for end in pair}
    sizes = first == [str(len(known)), str(len(rest))]
    # With no names of its own, a table from pandas is headed 0, 1.
    sizes |= (
        len(first) > 1
        and is_count(first, starts=(0,))
        and "0" not in known
        and grid.delimiter != " "
    )
    plausible = not known.isdisjoint(ends[start]) or all(map(is_number, ends[start]))
    if not rest or (plausible and not sizes):
        return start
    if any(
        is_number(below) and not is_number(cell)
        for cell, below in zip(first[2:], rest[0][2:], strict=False)
    ):
        return start + 1
    raise InputError(
        f"line {grid.lines[start]}, {first[:6]}, may be a header or an edge; "
        "set header = true or header = false under [graph]"
    )


def _check_stray_words(body: Grid, ends: list[str], warn: Warn) -> None:
    """Among numbered agents, a word is more likely a slip than a name."""
    words = [i for i, end in enumerate(ends) if not end.isdigit()]
    if not words or len(words) > len(ends) / 5:
        return
    for i in words:
        if NOT_A_NUMBER.fullmatch(ends[i]):
            raise InputError(
                f"line {body.lines[i // 2]}: {ends[i]!r} is no agent; correct or remove the line"
            )
    warn(
        f"took {ends[words[0]]!r} on line {body.lines[words[0] // 2]} for an agent, though most are numbers"
    )


def _refuse_lone_header(grid: Grid) -> None:
    """The labels of a matrix that has lost its rows must not pass for one edge."""
    row = grid.rows[0]
    if len(grid.rows) > 1 or not len(set(row)) == len(row) > 2:
        return
    weighted = (len(row) == 3 and is_number(row[2])) or row[2].startswith("{")
    if not (weighted or row[1] in _ARROWS):
        raise InputError(
            f"line {grid.lines[0]} looks like a header, but no row follows it; "
            'add the rows, or set format = "edges" under [graph] if it is one edge'
        )


def _refuse_broken_matrix(grid: Grid) -> None:
    """A matrix with a row or a cell amiss must not pass for edges between agents 0 and 1."""
    sample = Grid(grid.rows[-200:], grid.lines[-200:])
    if len(sample.rows) < 2 or len(sample.rows[-1]) < 3:
        return
    ends = as_ids([cell for row in sample.rows if len(row) > 2 for cell in row[:2]])
    zeros = sum(end in ("0", "0.0", "0,0") or bool(re.match(r"-\d", end)) for end in ends)
    pairs = list(zip(ends[::2], ends[1::2], strict=True))
    simple = len({frozenset(pair) for pair in pairs if pair[0] != pair[1]}) == len(pairs)
    names = {row[0] for row in sample.rows}
    headed = any(len(names.intersection(row[1:])) > 2 for row in grid.rows[:MAX_TITLE_ROWS])
    labelled = len(names) == len(sample.rows) and all(
        len(row) > 3 and not is_number(row[0]) and all(map(is_number, row[1:]))
        for row in sample.rows[-3:]
    )
    wide = len(sample.rows[-1]) > len(names) / 2
    repetitive = not simple and (zeros > 0.3 * len(ends) or len(set(ends)) < 3)
    if repetitive or (wide and (headed or labelled)):
        raise InputError(
            "this looks like a matrix, but it is no square of numbers with matching labels; "
            'correct it, or set format = "edges" under [graph]'
        )
