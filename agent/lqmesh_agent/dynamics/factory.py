"""Choose an agent's dynamics from its model."""

from lqmesh_agent.config import AgentConfig
from lqmesh_agent.dynamics.integrator import Integrator
from lqmesh_agent.dynamics.interface import Dynamics


def _is_papers(config: AgentConfig) -> bool:
    return config.model.is_papers and config.layout.sample_size == 1


def make_dynamics(config: AgentConfig) -> Dynamics:
    if _is_papers(config):
        return Integrator(config)
    if config.model.driver:
        from lqmesh_agent.dynamics.hardware import HardwareDynamics

        return HardwareDynamics(config)
    from lqmesh_agent.dynamics.simulated import simulated_dynamics

    return simulated_dynamics(config)


def modules_for(config: AgentConfig) -> list[str]:
    """Return what a supervisor should load before it forks such an agent, for all forks to share."""
    model = config.model
    linear = model.kind == "linear"
    needed = {
        "hashlib": config.channel or model.has_own_law,
        "lqmesh_agent.dynamics.simulated": not _is_papers(config),
        "lqmesh_agent.dynamics.hardware": model.driver,
        "lqmesh_agent.control.paths": model.waypoints,
        "lqmesh_agent.control.user_law": model.has_own_law,
        "lqmesh_agent.control.safety": model.safe_distance,
        "lqmesh_agent.control.closed_loop": linear,
        "lqmesh_agent.control.riccati": linear,
        "numpy.random": model.has_own_law,
    }
    return [module for module, reason in needed.items() if reason]
