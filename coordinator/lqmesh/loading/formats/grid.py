"""A table of cells, whatever file it came from, and the numbers in it."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from lqmesh_agent.errors import InputError

MAX_TITLE_ROWS = 12
MAX_EMPTY_CELLS = 1_000_000

_NUMBER = re.compile(
    r"[-+−–]?(\d+([.,]\d*)?|[.,]\d+|\d{1,3}([., ']\d{3})+([.,]\d*)?)([eEdD][-+−]?\d+)?", re.A
)
NOT_A_NUMBER = re.compile(r"[-+]?(nan|inf(inity)?|n/?a|#.*|null)", re.I)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SIGNS = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e", " ": None, "'": None})


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def folded(name: str) -> str:
    """Return a column's name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name).casefold()


def is_index_name(name: str) -> bool:
    """Say whether a header is one that pandas or R gives to its row labels."""
    return folded(name) in ("", "index", "unnamed0")


def is_count(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return any(cells == [str(i + first) for i in range(len(cells))] for first in starts)


def is_total(cell: str) -> bool:
    return re.fullmatch("(grand)?totals?|sum|count|mean|average", folded(cell)) is not None


@dataclass
class Grid:
    rows: list[list[str]]
    """Trimmed cells, with no empty row and no empty cell at a row's end."""
    lines: list[int]
    delimiter: str = ""
    comments: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, numbered: Iterable[tuple[int, Iterable[str]]], delimiter: str = "") -> "Grid":
        grid = cls([], [], delimiter)
        for line, cells in numbered:
            row = [cell.strip() for cell in cells]
            while row and not row[-1]:
                row.pop()
            if row:
                grid.rows.append(row)
                grid.lines.append(line)
        if not grid.rows:
            raise InputError("the file holds no data")
        width, filled = max(map(len, grid.rows)), sum(map(len, grid.rows))
        if width * len(grid.rows) > max(MAX_EMPTY_CELLS, 20 * filled):
            line = grid.lines[[len(row) for row in grid.rows].index(width)]
            raise InputError(
                f"line {line} reaches column {width:,}, far past the others; clear that cell"
            )
        if not grid.rows[-1][0]:  # the table may begin further right
            wide = (row for row in grid.rows if len(row) > 1)
            margin = min(next(i for i, cell in enumerate(row) if cell) for row in wide)
            grid.rows = [row[margin:] or row for row in grid.rows]
        return grid

    def without(self, header: list[str]) -> "Grid":
        """Return the rows that do not repeat the header, as appending to a file does."""
        if header not in self.rows or all(map(is_number, header)):
            return self
        kept = [i for i, row in enumerate(self.rows) if row != header]
        rows, lines = [self.rows[i] for i in kept], [self.lines[i] for i in kept]
        return Grid(rows, lines, self.delimiter, self.comments)

    def tail(self, first_row: int) -> "Grid":
        return Grid(self.rows[first_row:], self.lines[first_row:], self.delimiter, self.comments)

    def find_columns(self, wanted: list[str | int]) -> tuple[int | None, list[int]]:
        """Return the header's row, if names were asked for, and the place of each column."""
        names = [folded(name) for name in wanted if isinstance(name, str)]
        commented = [re.split(r"[\s,;]+", text) for text in self.comments[-1:]]
        candidates = [*enumerate(self.rows[:MAX_TITLE_ROWS]), *((-1, row) for row in commented)]
        for number, row in candidates:
            header = [folded(cell) for cell in row]
            if set(header).issuperset(names):
                places = [header.index(folded(n)) if isinstance(n, str) else n - 1 for n in wanted]
                return number if names else None, places
        header = max(self.rows[:MAX_TITLE_ROWS], key=len)
        raise InputError(f"no header has the columns {wanted}; the first row is {header[:12]}")

    def column(self, place: int) -> list[str]:
        cells = [row[place] if place < len(row) else "" for row in self.rows]
        if "" in cells:
            line = self.lines[cells.index("")]
            raise InputError(
                f"line {line} has nothing in column {place + 1}; fill it in, or remove the line"
            )
        return cells

    def numbers(self, rows: list[list[str]], decimal: str | None) -> list[list[float]]:
        """Read cells, one list for each row of this grid, with one decimal mark for all."""
        for line, row in zip(self.lines, rows, strict=True):
            for cell in row:
                if not is_number(cell):
                    raise InputError(f"line {line}: {cell[:40]!r} is not a finite number")
        mark = decimal or self._decimal_mark(
            [cell.translate(_SIGNS) for row in rows for cell in row]
        )
        return [
            [_read(cell, mark, line) for cell in row]
            for line, row in zip(self.lines, rows, strict=True)
        ]

    def _decimal_mark(self, cells: list[str]) -> str:
        """Only a number such as 1,234 can be read both ways; any other settles it for all."""
        marked = [cell for cell in cells if "," in cell or "." in cell]
        for cell in marked:
            if not _GROUPED.fullmatch(cell):
                last = cell[max(cell.rfind(","), cell.rfind("."))]
                return last if cell.count(last) == 1 else ",."[last == ","]
        commas = [cell for cell in marked if "," in cell]
        if commas and (self.delimiter != ";" or len(commas) < len(marked)):
            raise InputError(
                f'the comma in {commas[0]} may mark decimals or thousands; set decimal = "," or "."'
            )
        return "," if commas else "."


def _read(cell: str, mark: str, line: int) -> float:
    text, grouping = cell.translate(_SIGNS), ",."[mark == ","]
    if grouping in text and not re.fullmatch(
        rf"[-+]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+(\{mark}\d*)?", text
    ):
        raise InputError(
            f"line {line}: {cell!r} does not use the decimal mark {mark!r} as the others do"
        )
    try:
        return float(text.replace(grouping, "").replace(mark, "."))
    except ValueError:
        raise InputError(f"line {line}: {cell!r} is not a finite number") from None


def as_ids(cells: list[str]) -> list[str]:
    """Undo a program's 1.0 or 1.000e+00 for the id 1. All else, leading zeros too, stays as it is."""
    if not re.search("[.,+]", "".join(cells)):
        return cells
    distinct = set(cells)
    whole = re.compile(r"\d+[.,]0+|\d(\.\d+)?[eE]\+\d\d", re.A)
    spelled = {cell: float(cell.replace(",", ".")) for cell in distinct if whole.fullmatch(cell)}
    if not spelled or not all(map(float.is_integer, spelled.values())):
        return cells
    others = [cell for cell in distinct.difference(spelled) if not cell.isdigit()]
    mixed = len(others) + len(spelled) < len(distinct)
    if any(map(is_number, others)) or (others and not mixed):
        return cells
    return [str(int(spelled[cell])) if cell in spelled else cell for cell in cells]
