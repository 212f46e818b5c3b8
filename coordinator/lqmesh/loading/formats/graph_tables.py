"""Every way to read a plain table as a graph, and the choice among them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from lqmesh.loading.formats import edge_lists, matrices
from lqmesh.loading.formats.grid import Grid, as_ids, is_number
from lqmesh.loading.formats.readings import Choice, Known, ambiguity, narrowed
from lqmesh.network.graph import Network
from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import Warn
from lqmesh.scenario.edges import from_pairs
from lqmesh_agent.errors import InputError

Build = Callable[[Warn], tuple[Network, str]]


class Candidate(NamedTuple):
    choice: Choice
    build: Build
    is_tidy: Callable[[], bool]
    """Whether it needs no excuse, such as a self-loop, a repeated link or a column left over."""


class Reading(NamedTuple):
    choice: Choice
    network: Network
    how: str
    warnings: list[str]


def graph_in_grid(
    grid: Grid, options: schema.Graph, known: Known, warn: Warn
) -> tuple[Network, str]:
    candidates = [c for find in _finders(options) for c in find(grid, options)]
    if not candidates:
        raise InputError(_LACKS[str(options.format)])
    readings, errors = [], []
    for candidate in narrowed(candidates, lambda c: c.is_tidy()):
        warnings: list[str] = []
        try:
            readings.append(Reading(candidate.choice, *candidate.build(warnings.append), warnings))
        except InputError as error:
            errors.append((candidate.choice, error))
    # A reading that fails for a key of its own, such as `arrows`, may still be the right one.
    fitting = narrowed(readings, lambda r: known.admits(r.network.ids))
    confirmed = any(known) and len(fitting) == 1 and known.admits(fitting[0].network.ids)
    if len(errors) == 1 and not readings:
        raise errors[0][1]
    if (errors and not confirmed) or len({_links(r.network) for r in fitting[1:] and fitting}) > 1:
        raise ambiguity(
            "this table", [r.choice for r in fitting] + [choice for choice, _ in errors]
        )
    for warning in fitting[0].warnings:
        warn(warning)
    return fitting[0].network, fitting[0].how


def _links(network: Network) -> tuple[object, ...]:
    weights = None if network.weights is None else network.weights.tobytes()
    return tuple(network.ids), network.edges.tobytes(), weights


def _as_matrix(grid: Grid, options: schema.Graph) -> Iterator[Candidate]:
    if found := matrices.find_matrix(grid, options.header):
        block, labels = found

        def build(warn: Warn) -> tuple[Network, str]:
            matrix = np.array(block.numbers(block.rows, options.decimal))
            return matrices.from_matrix(matrix, labels, options, warn)

        def is_tidy() -> bool:
            """Under a header that suits edges too, only a table with a matrix's pattern competes."""
            cells = block.rows
            hollow = not any(row[i].strip("0.,") for i, row in enumerate(cells))
            laplacian = any(cell.startswith("-") for cell in cells[0])
            return hollow or laplacian or not (options.header or edge_lists.named_columns(grid))

        size = len(block.rows)
        yield Candidate(Choice(f"a {size} × {size} matrix", 'format = "matrix"'), build, is_tidy)


def _as_edge_rows(grid: Grid, options: schema.Graph) -> Iterator[Candidate]:
    ragged = len({len(row) for row in grid.rows[len(grid.rows) // 8 :][-200:]}) > 2
    for header_row, places in edge_lists.end_columns(grid, options):
        numbers = [place + 1 for place in places]
        setting = f'format = "edges" and columns = {numbers}'
        yield Candidate(
            Choice(f"edges in columns {numbers[0]} and {numbers[1]}", setting),
            partial(edge_lists.from_edge_list, grid, header_row, places, options),
            partial(_are_tidy_edges, grid, header_row, places, ragged),
        )


def _are_tidy_edges(grid: Grid, header_row: int | None, places: list[int], ragged: bool) -> bool:
    rows = grid.rows[0 if header_row is None else header_row + 1 :]
    if ragged or min(map(len, rows[-200:]), default=0) <= max(places):
        return False
    numbered = is_number(rows[-1][places[0]])
    wide = (5 if len(rows) == 2 and all(map(str.isdigit, rows[-1])) else 8) if numbered else 4
    if header_row is None and len(rows[-1]) >= wide:
        return False
    rows = [row for row in rows if len(row) > max(places)]
    ends = [[row[place] for place in places] for row in rows]
    if numbered:
        ends = [pair for pair in ends if any(map(is_number, pair))]
    return edge_lists.is_simple(ends) and (
        numbered or not all(is_number(pair[1]) for pair in ends[1:])
    )


def _as_edge_columns(grid: Grid, options: schema.Graph) -> Iterator[Candidate]:
    """Two rows, the sources above the targets, as graph learning libraries keep them."""
    rows = grid.rows[bool(options.header) :]
    if len(rows) != 2 or len(rows[0]) != len(rows[1]) or (len(rows[0]) < 3 and not options.format):
        return
    ends = as_ids([cell for pair in zip(*rows, strict=True) for cell in pair])
    if options.format or all(map(str.isdigit, ends)):

        def build(warn: Warn) -> tuple[Network, str]:
            return from_pairs(None, ends, warn, options=options), "one edge in each column"

        loops = any(one == other for one, other in zip(*rows, strict=True))
        choice = Choice("one edge in each column", 'format = "edge-columns"')
        yield Candidate(choice, build, lambda: not loops or len(rows[0]) >= 8)


def _as_neighbors(grid: Grid, options: schema.Graph) -> Iterator[Candidate]:
    """Each row is an agent and then its neighbors."""
    rows = grid.rows[bool(options.header) :]
    if not options.format:
        if len({len(row) for row in rows}) < 2 or len({row[0] for row in rows}) < len(rows):
            return
        agents = {row[0] for row in rows} - {""}
        if not all(agents.issuperset(row) for row in rows) or max(map(len, rows)) < 3:
            return

    def build(warn: Warn) -> tuple[Network, str]:
        if options.weights:
            raise InputError("lists of neighbors hold no weights; remove weights")
        ends = [end for row in rows for other in row[1:] for end in (row[0], other)]
        ids = list(dict.fromkeys([*(row[0] for row in rows), *ends]))
        both_ways = options.model_copy(update={"symmetrize": True})
        return from_pairs(ids, ends, warn, options=both_ways, has_arrows=True), "lists of neighbors"

    yield Candidate(Choice("lists of neighbors", 'format = "neighbors"'), build, lambda: True)


_FINDERS = {
    "matrix": _as_matrix,
    "edges": _as_edge_rows,
    "edge-columns": _as_edge_columns,
    "neighbors": _as_neighbors,
}
_LACKS = {
    "matrix": "the file holds no square table of numbers",
    "edge-columns": "the file does not hold two rows of the same length",
}


def _finders(options: schema.Graph) -> list[Callable[[Grid, schema.Graph], Iterator[Candidate]]]:
    name = options.format or ("edges" if options.columns else None)
    return [_FINDERS[name]] if name else list(_FINDERS.values())
