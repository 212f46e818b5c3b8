"""Array types, and checks on the matrices that users give, each naming the matrix at fault."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lqmesh_agent.errors import InputError
from lqmesh_agent.model import State

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


ROUND_OFF = 1e-10
"""Asymmetry and negative eigenvalues are forgiven up to this part of a matrix's norm."""


def as_matrix(
    name: str, value: ArrayLike, rows: int | None = None, columns: int | None = None
) -> Floats:
    try:
        if np.iscomplexobj(value):
            raise TypeError
        matrix = np.array(value, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a real matrix, with rows of equal length") from None
    if matrix.ndim > 2 or not matrix.size or not np.isfinite(matrix).all():
        raise InputError(f"{name} must be a matrix of finite numbers")
    expected = (rows or len(matrix), columns or matrix.shape[1])
    if matrix.shape != expected:
        found = "{} × {}".format(*matrix.shape)
        raise InputError(f"{name} must be {expected[0]} × {expected[1]}, but it is {found}")
    return matrix


def as_square(name: str, value: ArrayLike) -> Floats:
    return as_matrix(name, value, columns=len(as_matrix(name, value)))


def as_symmetric(name: str, value: ArrayLike, size: int) -> Floats:
    matrix = as_matrix(name, value, size, size)
    if np.abs(matrix - matrix.T).max() > ROUND_OFF * np.abs(matrix).max():
        raise InputError(f"{name} must be symmetric")
    return (matrix + matrix.T) / 2


def as_semidefinite(name: str, value: ArrayLike, size: int) -> Floats:
    matrix = as_symmetric(name, value, size)
    eigenvalues = np.linalg.eigvalsh(matrix)
    if eigenvalues[0] < -ROUND_OFF * np.abs(eigenvalues).max():
        raise InputError(
            f"{name} must be positive semidefinite, but it is indefinite: "
            f"it has the eigenvalue {eigenvalues[0]:.3g}"
        )
    return matrix


def as_definite(name: str, value: ArrayLike, size: int) -> Floats:
    matrix = as_symmetric(name, value, size)
    # Scaled to a unit diagonal, so that inputs in very different units do not look singular.
    scale = np.sqrt(np.maximum(np.diag(matrix), 0))
    if not scale.all() or np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] < 1e-14 * size:
        smallest = np.linalg.eigvalsh(matrix)[0]
        raise InputError(
            f"{name} must be positive definite, but it has the eigenvalue {smallest:.3g}"
        )
    return matrix


def plain(vector: Floats) -> State:
    """Return a vector as it is sent and printed: a list, or a bare float."""
    values: list[float] = vector.tolist()
    return values[0] if len(values) == 1 else values
