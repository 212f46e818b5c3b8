"""Text tables: CSV in its dialects, columns set off by spaces, and what MATLAB or Python print."""

import csv
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from lqmesh.loading.formats.grid import Grid, is_number
from lqmesh_agent.errors import InputError

SAMPLE_LINES = 100
_QUOTED = re.compile(r'"[^"]*"')
_LITERAL = re.compile(r"\s*(\w+\s*=\s*)?([\w.]+\()?\s*\[")
_SHEET_ERROR = re.compile(r"#(N/A|[A-Z]+(/0)?[!?])")
_Lines = list[tuple[int, str]]


def parse(text: str) -> Any:
    """Return a grid, or a sparse array."""
    lines: _Lines = []
    comments, delimiter = [], None
    for number, line in _records(text):
        start = line.lstrip()
        if start.startswith(("#", "%", '"#', ">>", "```")) and not _SHEET_ERROR.match(start):
            comments.append(start.lstrip('"#%> \t'))
        elif not lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', line, re.I)):
            delimiter = declared[1]
        elif start:
            lines.append((number, line if '"' in line else line.partition(" # ")[0]))
    if not lines:
        raise InputError("the file holds no data")
    if _LITERAL.match(lines[0][1]) and lines[-1][1].rstrip(" \t;)").endswith("]"):
        grid = _bracketed(lines)
    elif re.fullmatch(r"\s*(\w+ =|Columns? \d.*)\s*", lines[0][1]) or re.match(
        r"\s*\(\d+,\d+\)\s", lines[0][1]
    ):
        grid = _matlab_display(lines)
    elif lines[-1][1].endswith("}") and (attributes := re.search(r"(.)\{", lines[-1][1])):
        grid = _with_attributes(lines, attributes[1])
    else:
        delimiter = delimiter or _delimiter([line for _, line in lines[-SAMPLE_LINES:]])
        grid = Grid.of(_split(lines, delimiter), delimiter)
    if isinstance(grid, Grid):
        grid.comments = comments
    return grid


def _records(text: str) -> Iterable[tuple[int, str]]:
    """Yield numbered lines, joining those that a quoted cell runs across."""
    lines = text.split("\n")
    for i, line in enumerate(lines):
        if line.count('"') % 2 and re.search(r'(^|[,;\t])"[^"]*(""[^"]*)*$', line):
            closing = next(
                (j for j in range(i + 1, min(i + 50, len(lines))) if lines[j].count('"') % 2), i
            )
            line = " ".join(lines[i : closing + 1])
            lines[i + 1 : closing + 1] = [""] * (closing - i)
        yield i + 1, line


def _delimiter(sample: list[str]) -> str:
    """Judge by the last lines, since a title may hold anything."""
    bare = [_QUOTED.sub("q", line).strip() for line in sample]
    unpadded = [re.sub(r"\s*([,;|])\s*", r"\1", line) for line in bare]
    if len(bare[-1].split()) > 1 and all(
        is_number(w) and w[-1] != "," for line in bare[len(bare) // 2 :] for w in line.split()
    ):
        return "\t" if any(re.search(r"^\t\S|\S\t\t", line) for line in sample) else " "
    for delimiter in "\t;|,":
        holding = sum(delimiter in line for line in unpadded)
        if delimiter in unpadded[-1] and 3 * holding >= len(sample):
            return delimiter
    # The last line may be the faulty one, or a decimal comma's whole number.
    return next((d for d in "\t;|," if 2 * sum(d in line for line in unpadded) > len(sample)), " ")


def _split(lines: _Lines, delimiter: str) -> Iterable[tuple[int, list[str]]]:
    for number, line in lines:
        if '"' not in line:
            yield number, line.split(None if delimiter == " " else delimiter)
            continue
        if delimiter != "\t":
            line = line.replace("\t", " ").strip()
        try:
            yield number, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"line {number}: {error}") from None


def _with_attributes(lines: _Lines, delimiter: str) -> Grid:
    """Read networkx's edge list, in which a dict of attributes is one cell whatever it holds."""
    parts = ((number, *line.partition("{")) for number, line in lines)
    mark = None if delimiter == " " else delimiter
    rows = (
        (n, [*ends.rstrip(delimiter).split(mark), brace + rest]) for n, ends, brace, rest in parts
    )
    return Grid.of(rows, delimiter)


def _bracketed(lines: _Lines) -> Grid:
    """Read `A = [0 1; 1 0];` or `[[0, 1], [1, 0]]`."""
    text = "\n".join(line.partition("%")[0] for _, line in lines)
    body = text[text.index("[") + 1 : text.rindex("]")]
    if "[" in body or "(" in body:
        rows = re.findall(r"[\[(]([^\[\]()]*)[\])]", body)
    else:
        rows = re.split(r"[;\n]", re.sub(r"\.\.\.[ \t]*\n", " ", body))
    cells = (re.findall(r"""'[^']*'|"[^"]*"|[^\s,]+""", row) for row in rows)
    return Grid.of(enumerate(([cell.strip("'\"") for cell in row] for row in cells), 1))


def _matlab_display(lines: _Lines) -> Any:
    """Read MATLAB's echo of a variable: dense, in blocks of columns, scaled, or sparse."""
    blocks: list[list[tuple[int, list[str]]]] = [[]]
    entries: dict[tuple[int, int], str] = {}
    scale = 1.0
    for number, line in lines:
        if re.match(r"\s*Columns? \d", line):
            blocks.append([])
        elif factor := re.fullmatch(r"\s*(\d\.\d+e[-+]\d+) \*\s*", line):
            scale = float(factor[1])
        elif entry := re.fullmatch(r"\s*\(([1-9]\d{0,3}),([1-9]\d{0,3})\)\s+(\S+)\s*", line):
            entries[int(entry[1]), int(entry[2])] = entry[3]
        elif not re.match(r"\s*(\w+ =\s*$|\d+[×x]\d+ )", line):
            blocks[-1].append((number, line.split()))
    blocks = [block for block in blocks if block]
    if entries and not blocks:
        import scipy.sparse

        places, size = np.array(list(entries)) - 1, max(map(max, entries))
        values = scale * np.array(list(entries.values()), float)
        return scipy.sparse.csr_array((values, (places[:, 0], places[:, 1])), (size, size))
    if entries or len({len(block) for block in blocks}) != 1:
        raise InputError(
            "this MATLAB output is incomplete; save the matrix with `writematrix` or `save`"
        )
    rows = [
        (parts[0][0], [cell for _, cells in parts for cell in cells])
        for parts in zip(*blocks, strict=True)
    ]
    if scale != 1:
        rows = [
            (n, [f"{float(c) * scale:.12g}" if re.fullmatch(r"-?\d+\.\d+", c) else c for c in row])
            for n, row in rows
        ]
    return Grid.of(rows)
