"""The work that every contender does: the paper's protocol on a ring. This needs only Python."""

import json
import math
import sys

Q, R, ALPHA = 2.0, 1.0, 0.01
DURATION = 3.0
"""Short enough that the states still differ at the end, so that comparing them means something."""


def first_state(agent: int) -> float:
    return math.sin(7.0 * agent)


def decay(periods: int) -> float:
    return math.exp((ALPHA - math.sqrt(ALPHA**2 + Q / R)) * DURATION / periods)


def arguments() -> tuple[int, int]:
    """Return the number of agents and of periods."""
    return int(sys.argv[1]), int(sys.argv[2])


def report(final: list[float], startup_s: float, run_s: float) -> None:
    print(json.dumps({"final": final, "startup_seconds": startup_s, "run_seconds": run_s}))
