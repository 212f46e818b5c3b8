"""Distributed linear-quadratic consensus control, one OS process per agent.

The names below are the whole public surface, with `lqmesh.theory`. Each is imported when it is
first used, so that the command starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from lqmesh_agent import __version__
from lqmesh_agent.errors import InputError, LqmeshError, RunError

if TYPE_CHECKING:
    from lqmesh.api import connect, load_scenario, make_scenario, run, simulate, sweep, up, verify
    from lqmesh.cluster.live import Cluster
    from lqmesh.embedded import Agent
    from lqmesh.results.summary import Summary
    from lqmesh.scenario.scenario import Scenario
    from lqmesh.theory.analysis import analyze
    from lqmesh.views.arrays import Trajectories, read
    from lqmesh_agent.plugins.interfaces import (
        ControlLaw,
        Law,
        Now,
        Plant,
        ReferenceLaw,
        SendingLaw,
    )

__all__ = [
    "Agent",
    "Cluster",
    "ControlLaw",
    "InputError",
    "Law",
    "LqmeshError",
    "Now",
    "Plant",
    "ReferenceLaw",
    "RunError",
    "Scenario",
    "SendingLaw",
    "Summary",
    "Trajectories",
    "__version__",
    "analyze",
    "connect",
    "load_scenario",
    "make_scenario",
    "read",
    "run",
    "simulate",
    "sweep",
    "up",
    "verify",
]

_INTERFACES = "ControlLaw", "Law", "Now", "Plant", "ReferenceLaw", "SendingLaw"
_HOMES = {
    "Agent": "lqmesh.embedded",
    "Cluster": "lqmesh.cluster.live",
    **dict.fromkeys(_INTERFACES, "lqmesh_agent.plugins.interfaces"),
    "Scenario": "lqmesh.scenario.scenario",
    "Summary": "lqmesh.results.summary",
    "Trajectories": "lqmesh.views.arrays",
    "analyze": "lqmesh.theory.analysis",
    "read": "lqmesh.views.arrays",
}


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module("lqmesh.theory")
    if name not in __all__:
        raise AttributeError(f"module 'lqmesh' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES.get(name, "lqmesh.api")), name)


def __dir__() -> list[str]:
    return [*__all__, "theory"]
