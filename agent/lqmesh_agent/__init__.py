"""All that runs inside an agent's process. Its modules are internal to lqmesh."""

__version__ = "0.1.0"
