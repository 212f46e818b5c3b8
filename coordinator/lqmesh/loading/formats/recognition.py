"""Unpack a file, and tell its format from its signature or else its extension."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

from lqmesh.loading.formats.text import MAX_FILE_BYTES
from lqmesh.util.wording import some
from lqmesh_agent.errors import InputError

MAX_UNPACKED_RATIO, ALWAYS_UNPACKED_BYTES = 30, 2 << 20
_PACKERS: dict[bytes, Callable[[io.BytesIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
_AS_CSV = "save its table as .csv"
_FOREIGN_BYTES = {
    b"\xd0\xcf\x11\xe0": "this kind of spreadsheet; save it as .xlsx or .csv",
    b"MATLAB 7.3": "MATLAB's format 7.3; save it with save(..., '-v7')",
    b"\x89HDF": f"HDF5; {_AS_CSV}",
    b"PAR1": f"Parquet; {_AS_CSV}",
    b"ARROW1": f"Feather; {_AS_CSV}",
    **{
        b"\x80%c" % version: f"a pickle, which could run code; {_AS_CSV}" for version in range(2, 6)
    },
}
# Each row: the format, its extensions, and a pattern for its first lines.
_TEXTS = (
    ("GEXF", ".gexf", r"<gexf\b"),
    ("GraphML", ".graphml", r"\A<(\?xml|graphml|!--)"),
    ("GML", ".gml", r"^[ \t]*graph\s*\["),
    ("JSON", "", r"\A\{"),
    ("Matrix Market", ".mtx", r"(?i:\A%+ *matrixmarket)"),
    ("Pajek", ".paj", r"(?i:^\*(vertices|network)\b)"),
    ("DOT", ".dot .gv", r'^[ \t]*(strict +)?(di)?graph( +(\w+|"[^"]*"))?\s*\{'),
    ("DIMACS", "", r"^p +[a-z]+ +\d+ +\d+ *$"),
    ("TSPLIB", ".tsp .atsp .vrp", r"^(NODE_COORD_SECTION|EDGE_WEIGHT_TYPE)"),
    ("TNTP", ".tntp", r"^<(NUMBER OF|END OF METADATA)"),
    ("a MATLAB script", "", r"^function\b.*=|^\w+\.\w+ *= *\["),
    ("YAML", ".yaml .yml", r"\A(---|%YAML)"),
    ("graph6", ".g6 .s6", r"\A>>(graph|sparse)6<<"),
    ("LEDA", ".leda .lgr .gw", r"^LEDA\.GRAPH"),
    ("a multiline adjacency list", ".multiline_adjlist", r"\A(?!)"),
)
_CONVERSIONS = {
    "TSPLIB": "copy the lines of its NODE_COORD_SECTION to a file, and set id_column = 1",
    "TNTP": "save its columns init_node and term_node as .csv, and set directed = true",
    "a MATLAB script": "run it, and save the matrix or the branches with `writematrix`",
    "YAML": f"load it with PyYAML, and {_AS_CSV}",
    **dict.fromkeys(
        ("graph6", "LEDA", "a multiline adjacency list"), "read it with networkx, and write GraphML"
    ),
}


def unpack(data: bytes, name: str) -> tuple[bytes, str]:
    """Return a file's content and extension, from inside it if it is compressed."""
    limit = min(MAX_FILE_BYTES, max(ALWAYS_UNPACKED_BYTES, MAX_UNPACKED_RATIO * len(data)))
    stream = next(
        (open_(io.BytesIO(data)) for sign, open_ in _PACKERS.items() if data.startswith(sign)), None
    )
    if stream:
        name = re.sub(r"(?i)\.(gz|bz2|xz)$", "", name)
    elif data.startswith(b"PK\x03\x04") and not name.lower().endswith((".npz", ".ods")):
        archive = zipfile.ZipFile(io.BytesIO(data))
        names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX|(?i:readme)", n)]
        if "[Content_Types].xml" not in names:  # which marks a workbook
            if len(names) != 1:
                raise InputError(f"the archive holds {some(names)}; unpack it, and name one")
            stream, name = archive.open(names[0]), names[0]
    if stream:
        with stream:
            data = stream.read(limit + 1)
        if len(data) > limit:
            raise InputError(
                f"unpacked, it is over the limit of {limit >> 20} MB for a file of its size; unpack it yourself"
            )
    suffix = PurePath(name).suffix.lower()
    for sign, what in _FOREIGN_BYTES.items():
        if data.startswith(sign) or (suffix == ".ods" and "spreadsheet" in what):
            raise InputError(f"lqmesh does not read {what}")
    return data, suffix


def text_format(text: str, suffix: str) -> str | None:
    """Return a format's name, or None for a plain table. Raise for one that lqmesh does not read."""
    start = text[:4000].lstrip()
    by_content = (name for name, _, pattern in _TEXTS if re.search(pattern, start, re.M))
    by_name = (name for name, suffixes, _ in _TEXTS if suffix in suffixes.split())
    if (name := next(by_content, None) or next(by_name, None)) in _CONVERSIONS:
        raise InputError(f"this is {name}, which lqmesh does not read; {_CONVERSIONS[str(name)]}")
    if "<!ENTITY" in text and name in ("GraphML", "GEXF"):
        raise InputError("XML entities can grow without bound; remove the <!ENTITY> lines")
    return name
