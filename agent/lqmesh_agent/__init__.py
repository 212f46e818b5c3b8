"""All that runs inside an agent's process. Its modules are internal to lqmesh."""

__version__ = "0.2.0"
