"""Descend Σ (|xᵢ − xⱼ|² − dᵢⱼ²)² / 4 over the links."""

from itertools import combinations

import numpy as np


def wanted(one, other):
    """Agents 1 to 4 are the corners of a unit square, in turn."""
    return np.sqrt(2) if abs(int(one) - int(other)) == 2 else 1.0


def control(now):
    u = np.zeros_like(now.x)
    for name, x in now.heard.items():
        u += (np.sum((x - now.x) ** 2) - wanted(now.id, name) ** 2) * (x - now.x)
    return u


def square(time, states):
    pairs = combinations(states, 2)
    return max(abs(np.linalg.norm(states[a] - states[b]) - wanted(a, b)) for a, b in pairs)
