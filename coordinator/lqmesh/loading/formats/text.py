"""The one place where a user's file becomes text."""

import codecs
import re
import stat
import unicodedata
from collections.abc import Callable
from pathlib import Path

from lqmesh_agent.errors import InputError

MAX_FILE_BYTES = 256 << 20
MAX_LONE_AGENTS = 200_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding=["']((?!utf)[\w-]+)""", re.I)
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．－", "0123456789.-")
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")
_ODD_SPACES = re.compile("[\xa0\u2007\u2009\u202f\f]")


def read_bytes(path: Path) -> bytes:
    try:
        info = path.stat()
        with path.open("rb") as file:
            data = file.read(0 if info.st_size > MAX_FILE_BYTES else MAX_FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the file: {getattr(error, 'strerror', error)}") from None
    check_size(info.st_size if stat.S_ISREG(info.st_mode) else len(data))
    return data


def check_size(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"the file holds more than {MAX_FILE_BYTES >> 20} MB, which is the limit")


def decode(data: bytes, warn: Callable[[str], None], encoding: str | None = None) -> str:
    """Return clean text with plain line ends. A guess at a code page is never silent."""
    try:
        text = data.decode(encoding := encoding or _marked_encoding(data) or "utf-8")
    except LookupError:
        raise InputError(f"there is no text encoding {encoding!r}") from None
    except UnicodeError:
        if encoding != "utf-8":
            raise InputError(f"this is not text in {encoding}; save it as UTF-8") from None
        # Byte by byte, so that one stray byte does not spoil the rest of a UTF-8 file.
        text = data.decode("utf-8", "surrogateescape")
        word = re.search(r"\w*[\udc80-\udcff][\w\udc80-\udcff]*", text)
        text, sample = text.translate(_WINDOWS), word and word[0].translate(_WINDOWS)
        warn(
            f"this is not UTF-8, so it was read as Windows-1252, as in {sample!r}; "
            "if that is wrong, save it as UTF-8, or set `encoding` for a data file"
        )
    text = text.rstrip("\x00")
    if "\x00" in text:
        raise InputError("this is not a text file; check its name and its extension")
    if not text.isascii() or "\x1a" in text or "\f" in text:
        text = unicodedata.normalize(
            "NFC", _ODD_SPACES.sub(" ", _INVISIBLE.sub("", text)).translate(_FULL_WIDTH)
        )
    return re.sub(r"\r\r\n|\r\n|\r", "\n", text) if "\r" in text else text


def _marked_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # UTF-16 without a mark still shows, as a zero beside each ASCII character.
    head = data[:400]
    for name, zeros in ("utf-16-le", head[1::2]), ("utf-16-be", head[::2]):
        if zeros.count(0) > len(head) / 4:
            return name
    declared = _DECLARED.match(head)
    return declared[1].decode() if declared else None


def check_stated_size(agents: int, edges: int) -> None:
    """Refuse a number of agents that a small file only states, as by a slip, and that takes gigabytes."""
    if agents > MAX_LONE_AGENTS + 2 * edges:
        raise InputError(
            f"the file counts {agents:,} agents for {edges:,} edge(s), and the limit is "
            f"{MAX_LONE_AGENTS:,} without a link; correct its size"
        )
