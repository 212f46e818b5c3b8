"""How far states lie apart, and since when they agree."""

import numpy as np

from lqmesh_agent.arrays import Floats


def disagreement(states: Floats) -> Floats:
    """Return the largest max − min of any coordinate, for [..., agent, coordinate] arrays."""
    spread = np.fmax.reduce(states, axis=-2) - np.fmin.reduce(states, axis=-2)
    result: Floats = np.fmax.reduce(spread, axis=-1)
    return result


def settling_row(spreads: Floats, tolerance: float) -> int | None:
    """Return the row from which the disagreement stays within the tolerance."""
    apart = np.flatnonzero(spreads > tolerance)
    row = int(apart[-1]) + 1 if len(apart) else 0
    return row if row < len(spreads) else None


def consensus_step(
    before: int | None, first_step: int, spreads: Floats, tolerance: float
) -> int | None:
    """Return the step at which consensus began, given the answer `before` these further steps."""
    row = settling_row(spreads, tolerance)
    if row == 0 and before is not None:
        return before
    return None if row is None else first_step + row
