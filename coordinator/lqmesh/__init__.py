"""Distributed linear-quadratic consensus control, one OS process per agent.

The names below are the whole public surface, with `lqmesh.theory`. Each is imported when it is
first used, so that the command starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from lqmesh_agent import __version__
from lqmesh_agent.errors import InputError, LqmeshError, RunError

if TYPE_CHECKING:
    from lqmesh.embedded import Agent
    from lqmesh_agent.plugins import Law, Plant

_HOMES = {
    "Agent": "lqmesh.embedded",
    "Law": "lqmesh_agent.plugins",
    "Plant": "lqmesh_agent.plugins",
}

__all__ = ["Agent", "InputError", "Law", "LqmeshError", "Plant", "RunError", "__version__"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lqmesh' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
