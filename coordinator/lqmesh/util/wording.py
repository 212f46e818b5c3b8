"""Numbers and names as people read them."""

import difflib
from collections.abc import Collection, Iterable
from typing import Any


def number(value: Any, digits: int = 6) -> str:
    if isinstance(value, list | tuple):
        return "(" + ", ".join(number(item, digits) for item in value) + ")"
    return "-" if value is None else f"{value:.{digits}g}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def some(names: Iterable[str], limit: int = 6) -> str:
    """Return a short listing of names."""
    listed = list(names)
    more = f" and {len(listed) - limit} more" if len(listed) > limit else ""
    return ", ".join(map(repr, listed[:limit])) + more


def suggestion(word: str, known: Collection[str], noun: str) -> str:
    near = difflib.get_close_matches(word.lower(), known, n=1) if len(known) < 10_000 else []
    return f"did you mean {near[0]!r}?" if near else f"the {noun} are {some(known, 12)}"


def model_time(step: int, period: float) -> float:
    """Return kT without its round-off, so that 3 × 0.1 reads 0.3."""
    return float(f"{step * period:.15g}")


def short_name(name: str) -> str:
    """Return the function or class of a name such as `/path/file.py:function`."""
    return name.rpartition(":")[2]
