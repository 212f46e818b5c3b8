"""An agent in the calling process, with no keeper."""

from typing import Any

from lqmesh_agent import addresses
from lqmesh_agent.config import AgentConfig
from lqmesh_agent.errors import InputError
from lqmesh_agent.lifeline import Lifeline
from lqmesh_agent.protocol.output import Exit
from lqmesh_agent.runtime import Runtime


def run_agent(config: AgentConfig) -> tuple[Exit, dict[str, Any]]:
    """Run until the end or a stop signal, and return how it ended and its last status."""
    try:
        listener = addresses.listen(config.address)
    except OSError as error:
        raise InputError(f"cannot listen on {config.address}: {error.strerror}") from None
    runtime = Runtime(config, [listener], Lifeline())
    return runtime.run(), runtime.status()
