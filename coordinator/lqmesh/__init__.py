"""Distributed linear-quadratic consensus control, one OS process per agent."""

from lqmesh_agent import __version__

__all__ = ["__version__"]
