"""The averages of all agents, on arrays. `lqmesh_agent.control.averaging` is its form for one."""

from typing import Any, NamedTuple

import numpy as np

from lqmesh.network.graph import Arcs
from lqmesh_agent.arrays import Floats


class Weights(NamedTuple):
    """Agent i gives j's sample the weight of_agent[i]·of_arc[ij].

    Both factors have a last axis of length 1. On an undirected graph `of_arc` is symmetric.
    """

    of_arc: Floats
    of_agent: Floats


def uniform_weights(arcs: Arcs, diffusive: Any = False, used: Any = True) -> Weights:
    """Return the paper's weights, or for a `diffusive` agent the links' own.

    `used` multiplies the weights, as [..., arc]: it is 0 for an arc that does not count.
    """
    of_arc = (arcs.weights * used)[..., None]
    return Weights(of_arc, np.where(np.c_[diffusive], 1.0, 1 / (1 + arcs.total(of_arc))))


def metropolis_weights(arcs: Arcs, own: Floats, heard: Floats, used: Any = True) -> Weights:
    """`own` is the degree that each agent published, and `heard` the one that each arc carried."""
    present = (np.ones(len(arcs)) * used)[..., None]
    counts = arcs.total(present)
    most = np.fmax(np.fmax(counts, own[..., None])[..., arcs.listeners, :], heard[..., None])
    return Weights(present / (1 + most), np.ones_like(counts))


def pull(arcs: Arcs, weights: Weights, own: Floats, heard: Floats) -> Floats:
    """Return Σ wᵢⱼ·(xⱼ − xᵢ), from each agent's `own` sample and what each arc carried."""
    terms = weights.of_arc * (heard - own.take(arcs.listeners, axis=-2))
    if not weights.of_arc.all():
        terms = np.where(weights.of_arc > 0, terms, 0)  # an unused arc may hold NaN
    return weights.of_agent * arcs.total(terms)


def references(states: Floats, pulls: Floats, diffusive: Any) -> Floats:
    """Return what each agent tracks: its average, or under the diffusive law the pull itself."""
    return np.where(np.c_[diffusive], pulls, states + pulls)
