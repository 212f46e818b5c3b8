"""Numbers as people read them."""

from typing import Any


def number(value: Any, digits: int = 6) -> str:
    if isinstance(value, list | tuple):
        return "(" + ", ".join(number(item, digits) for item in value) + ")"
    return "-" if value is None else f"{value:.{digits}g}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
