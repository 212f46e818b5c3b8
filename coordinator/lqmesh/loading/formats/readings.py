"""The rule for a table that can be read in several ways: one reading must be left, or the user says."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from lqmesh_agent.errors import InputError

_T = TypeVar("_T")


class Known(NamedTuple):
    """What the rest of the scenario says of the agents."""

    ids: frozenset[str] | None = None
    size: int | None = None

    def admits(self, ids: Sequence[str]) -> bool:
        return self.size in (None, len(ids)) and (self.ids is None or self.ids == set(ids))


class Choice(NamedTuple):
    what: str
    setting: str
    """The line of TOML that picks this reading."""


def narrowed(readings: list[_T], *tests: Callable[[_T], object]) -> list[_T]:
    """Apply each test in turn, unless it would leave no reading."""
    for test in tests:
        if len(readings) > 1:
            readings = list(filter(test, readings)) or readings
    return readings


def ambiguity(subject: str, choices: Sequence[Choice]) -> InputError:
    lines = "; or ".join(f"{choice.setting} for {choice.what}" for choice in choices)
    return InputError(f"{subject} can be read in {len(choices)} ways; beside `file`, set {lines}")
