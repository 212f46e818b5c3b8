"""Expected values, straight from the paper's formulas and with no use of lqmesh."""

import numpy as np

X0 = [1, 2, -1, -2, 1, 3]
RING = [(i, (i + 1) % 6) for i in range(6)]
STAR = [(0, i) for i in range(1, 6)]


def gain(q=2.0, r=1.0, alpha=0.01):
    return alpha - np.sqrt(alpha**2 + np.asarray(q) / r)


def adjacency(size, edges):
    matrix = np.zeros((size, size))
    for i, j in edges:
        matrix[i, j] = matrix[j, i] = 1
    return matrix


def averaging(size, edges):
    closed = adjacency(size, edges) + np.eye(size)
    return closed / closed.sum(axis=1, keepdims=True)


def gamma(size, edges, period=0.1, **weights):
    decay = np.diag(np.broadcast_to(np.exp(gain(**weights) * period), size))
    return decay + (np.eye(size) - decay) @ averaging(size, edges)


def trajectory(x0, edges, periods, period=0.1, **weights):
    step = gamma(len(x0), edges, period, **weights)
    return np.array([np.linalg.matrix_power(step, k) @ x0 for k in range(periods + 1)])
