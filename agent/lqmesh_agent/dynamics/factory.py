"""Choose an agent's dynamics from its model."""

from lqmesh_agent.config import AgentConfig
from lqmesh_agent.dynamics.integrator import Integrator, VectorIntegrator
from lqmesh_agent.dynamics.interface import Dynamics


def _is_papers(config: AgentConfig) -> bool:
    return config.model.is_papers and not config.layout.has_position


def make_dynamics(config: AgentConfig) -> Dynamics:
    if _is_papers(config):
        return Integrator(config) if len(config.state) == 1 else VectorIntegrator(config)
    if config.model.driver:
        from lqmesh_agent.dynamics.hardware import HardwareDynamics

        return HardwareDynamics(config)
    from lqmesh_agent.dynamics.simulated import SimulatedDynamics

    return SimulatedDynamics(config)


def modules_for(config: AgentConfig) -> list[str]:
    """Return what a supervisor should load before it forks such an agent, for all forks to share."""
    model = config.model
    if _is_papers(config):
        return []
    needs_scipy = model.kind == "linear" or model.has_own_law
    clipped = model.kind == "linear" and bool(model.input_limit)
    return [
        "lqmesh_agent.dynamics.hardware",
        *["lqmesh_agent.control.riccati"] * needs_scipy,
        *["scipy.integrate"] * clipped,
        *["lqmesh_agent.control.safety"] * bool(model.safe_distance),
    ]
