"""The work that every contender does: the paper's protocol on a ring. This needs only Python."""

import json
import math
import sys

Q, R, ALPHA = 2.0, 1.0, 0.01
DURATION = 3.0
"""Short enough that the states still differ at the end, so that comparing them means something."""

# The Robotarium's own step, distance, speed and look-ahead, in seconds and meters.
TICK, SAFE_DISTANCE, SAFE_SPEED, LOOK_AHEAD = 0.033, 0.17, 0.2, 0.05
TICKS = 600


def first_state(agent: int) -> float:
    return math.sin(7.0 * agent)


def decay(periods: int) -> float:
    return math.exp((ALPHA - math.sqrt(ALPHA**2 + Q / R)) * DURATION / periods)


def step_size(size: int) -> float:
    """Return a step at which gradient tracking converges, and is not yet done at the end."""
    return 0.002 / size**2


def swap(size: int) -> tuple[list[list[float]], list[list[float]]]:
    """Return starts on an ellipse, and places across it."""
    angles = [math.tau * i / size for i in range(size)]
    starts = [[1.3 * math.cos(angle), 0.85 * math.sin(angle)] for angle in angles]
    return starts, [[-x, -y] for x, y in starts]


def arguments() -> tuple[int, int]:
    """Return the number of agents and of periods."""
    return int(sys.argv[1]), int(sys.argv[2])


def report(final: list[float], startup_s: float, run_s: float) -> None:
    print(json.dumps({"final": final, "startup_seconds": startup_s, "run_seconds": run_s}))
