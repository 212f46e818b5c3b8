"""The paper's results as functions. docs/theory.md says which is which."""

from lqmesh.theory.centralized import Centralized, centralized_optimum, cost_weight, named_cost
from lqmesh.theory.graphs import averaging_matrix, laplacian, transition_matrix
from lqmesh_agent.control.gain import tracking_gain
from lqmesh_agent.control.riccati import Tracker, tracker

__all__ = [
    "Centralized",
    "Tracker",
    "averaging_matrix",
    "centralized_optimum",
    "cost_weight",
    "laplacian",
    "named_cost",
    "tracker",
    "tracking_gain",
    "transition_matrix",
]
