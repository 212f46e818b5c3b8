"""Adjacency and Laplacian matrices."""

from typing import Any

import numpy as np

from lqmesh.loading.formats.grid import MAX_TITLE_ROWS, Grid, as_ids, is_number
from lqmesh.loading.formats.text import check_stated_size
from lqmesh.network.graph import Network
from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import Warn
from lqmesh.scenario.edges import IGNORED_WEIGHTS, one_way, simplify
from lqmesh.scenario.generators import numbered
from lqmesh_agent.errors import InputError

_TRUTH = {"true": "1", "false": "0"}


def from_matrix(
    matrix: Any, ids: list[str] | None, options: schema.Graph, warn: Warn
) -> tuple[Network, str]:
    """Return the graph of a dense or sparse matrix, and which kind of matrix it is."""
    import scipy.sparse

    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"a graph's matrix is square, but this one's shape is {matrix.shape}")
    check_stated_size(matrix.shape[0], getattr(matrix, "nnz", matrix.size))
    ids = ids or numbered(matrix.shape[0])
    entries: Any = scipy.sparse.csr_array(matrix, dtype=float).tocoo()
    if not np.isfinite(entries.data).all():
        raise InputError("the matrix holds a number that is not finite")
    entries.eliminate_zeros()
    apart = entries.row != entries.col
    laplacian = apart.any() and (entries.data[apart] < 0).all() and (entries.data[~apart] > 0).all()
    excess = (entries - entries.T).tocoo()
    uneven = excess.data > 1e-9 * np.abs(entries.data).max(initial=0)
    if uneven.any() and options.directed and options.arrows is None:
        raise InputError(
            "both conventions for a directed matrix are common; under [graph], set arrows = "
            '"row-to-column" if the column hears the row, or "column-to-row" if the row hears it'
        )
    if uneven.any() and not (options.symmetrize or options.directed):
        pair = excess.row[uneven][0], excess.col[uneven][0]
        raise one_way(
            "the matrix is not symmetric", *(ids[i] for i in (pair[::-1] if laplacian else pair))
        )
    if not options.weights and (np.abs(entries.data[apart]) != 1).any():
        warn(IGNORED_WEIGHTS)
    kept, order = (
        apart if laplacian else slice(None),
        -1 if options.arrows == "column-to-row" else 1,
    )
    arcs = np.column_stack([entries.row, entries.col])[kept, ::order].astype(np.int64)
    weights = entries.data[kept] * (-1 if laplacian else 1) if options.weights else None
    network = simplify(
        ids, arcs, warn, listed_both_ways=True, directed=options.directed, weights=weights
    )
    return network, "a Laplacian matrix" if laplacian else "an adjacency matrix"


def find_matrix(grid: Grid, header: bool | None) -> tuple[Grid, list[str] | None] | None:
    """Return the square block of numbers in a grid, and its labels if it has any."""
    if len(grid.rows) > 2 * max(map(len, grid.rows[:MAX_TITLE_ROWS])) + MAX_TITLE_ROWS:
        return None
    if grid.rows[-1][-1].lower() in _TRUTH:
        rows = [[_TRUTH.get(cell.lower(), cell) for cell in row] for row in grid.rows]
        grid = Grid(rows, grid.lines, grid.delimiter)
    for start, first in enumerate(grid.rows[:MAX_TITLE_ROWS]):
        table, body = grid.tail(start), grid.tail(start + 1)
        if _is_square(table.rows) and not (header and start == 0):
            return table, None
        labelled = _labelled_both_ways(first, body) or _labelled_among_remarks(first, body)
        if labelled and header is not False:
            return labelled
        if len(first) == len(table.rows) + 1 and not all(is_number(row[0]) for row in table.rows):
            labels, table.rows = [row[0] for row in table.rows], [row[1:] for row in table.rows]
            if _is_square(table.rows):
                return table, labels
        heads = len(first) == len(set(first) - {""}) == len(body.rows) > 2 - bool(header)
        if heads and header is not False and _is_square(body.rows):
            return body, as_ids(first)
        if _holds_entries(first, grid.rows[:start], len(grid.rows[-1])):
            break  # passing over rows as titles would make a square of any matrix that is too tall
    return None


def _holds_entries(row: list[str], above: list[list[str]], width: int) -> bool:
    """Say whether a row is numbers, or a label and numbers that do not just count the columns."""
    cells = row[1:]
    if not all(is_number(cell) for cell in cells if cell):
        return False
    if not row[0] or is_number(row[0]):
        return True
    counting = all(map(str.isdigit, cells)) and cells == sorted(set(cells), key=int)
    named_above = any(row[0] in earlier[1:] for earlier in above)
    return len(row) == width and (named_above or not counting)


def _labelled_both_ways(header: list[str], body: Grid) -> tuple[Grid, list[str]] | None:
    """Match columns to rows by their labels. Under a corner cell, an empty cell is a zero."""
    size = len(body.rows)
    if size < 2 or len(header) not in (size, size + 1):
        return None
    width, cornered = max(map(len, body.rows)), len(header) > size and not is_number(header[0])
    across, down = as_ids(header[-size:]), as_ids([row[0] for row in body.rows])
    fits = width == size + 1 or (cornered and width <= size)
    if not fits or len(set(down)) < size or set(across) != set(down):
        return None
    place = {label: 1 + i for i, label in enumerate(across)}
    padded = (row + [""] * (size + 1 - len(row)) for row in body.rows)
    rows = [[row[place[label]] or "0" for label in down] for row in padded]
    return (Grid(rows, body.lines, body.delimiter), down) if all(map(is_number, rows[-1])) else None


def _labelled_among_remarks(header: list[str], body: Grid) -> tuple[Grid, list[str]] | None:
    """Find the labels in any column, and pass over columns of text.

    A further column of numbers may be an agent whose row is lost, so that is not passed over.
    """
    size = len(body.rows)
    if not 1 < size <= len(header):
        return None
    width = max(len(header), *map(len, body.rows))
    columns = list(
        zip(*(row + [""] * (width - len(row)) for row in [header, *body.rows]), strict=True)
    )
    numeric = [column for column in columns if any(map(is_number, column[1:]))]
    names = set(as_ids([column[0] for column in numeric]))
    for labels in columns:
        if not is_number(labels[0]) and names.issuperset(as_ids(list(labels[1:]))):
            kept = [labels, *(column for column in numeric if column is not labels)]
            first, *rows = map(list, zip(*kept, strict=True))
            if len(kept) == size + 1:
                return _labelled_both_ways(first, Grid(rows, body.lines, body.delimiter))
    return None


def _is_square(rows: list[list[str]]) -> bool:
    square = len(rows) > 1 and all(len(row) == len(rows) for row in rows)
    return square and all(map(is_number, rows[0] + rows[-1]))
