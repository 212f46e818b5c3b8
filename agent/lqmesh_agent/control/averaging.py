"""The average of one agent, in floats. `lqmesh.network.averaging` is its form for arrays.

`fsum` rounds only once, so the order in which samples arrive cannot change a single bit.
"""

from collections.abc import Sequence
from math import fsum

from lqmesh_agent.model import DIFFUSIVE, Model


def mean(values: Sequence[float]) -> float:
    """Return the paper's a = (xᵢ + Σ xⱼ) / (1 + dᵢ), given the agent's state among the samples."""
    return fsum(values) / len(values)


def sample_weights(
    model: Model, links: list[float], own_degree: int, degrees: list[float]
) -> list[float]:
    """Return each sample's share, from its link's weight or the degrees that were published."""
    if model.averaging == "metropolis":
        return [1 / (1 + max(len(links), own_degree, degree)) for degree in degrees]
    total = 1.0 if model.law == DIFFUSIVE else 1 + fsum(links)
    return [weight / total for weight in links]


def pull(own: list[float], samples: list[list[float]], weights: list[float]) -> list[float]:
    """Return Σ wᵢⱼ·(xⱼ − xᵢ), the step from the agent's state to its weighted average."""
    # Plain loops, since on lists this short a comprehension or a zip costs more than the sums.
    sums = []
    for i, x in enumerate(own):
        terms = weights.copy()
        for j, sample in enumerate(samples):
            terms[j] *= sample[i] - x
        sums.append(fsum(terms))
    return sums
