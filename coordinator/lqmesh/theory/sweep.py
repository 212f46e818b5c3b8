"""One scenario, predicted over a range of one parameter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from lqmesh.network.costs import COSTS
from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import validate
from lqmesh.scenario.scenario import Scenario
from lqmesh.theory.analysis import analyze
from lqmesh_agent.errors import InputError

PARAMETERS = ("period", "q", "r", "alpha")
REFINEMENTS = 24


@dataclass
class Point:
    value: float
    contraction: float | None
    periods: int | None
    time: float | None
    messages: int | None
    """Samples delivered until consensus: one for each direction of each link in each period."""
    cost: float | None
    cost_ratio: float | None


@dataclass
class Sweep:
    parameter: str
    cost: str
    points: list[Point]
    longest_period: Point | None = None
    """The longest period of the range that meets the deadline and the cost ratio."""
    notes: list[str] = field(default_factory=list)
    """What the predictions leave out."""


def sweep(
    scenario: Scenario,
    parameter: str,
    values: Sequence[float],
    *,
    cost: str = "neighborhood",
    deadline: float | None = None,
    cost_ratio: float | None = None,
) -> Sweep:
    if parameter not in PARAMETERS or cost not in COSTS:
        raise InputError(
            f"sweep one of {', '.join(PARAMETERS)}, with the cost {' or '.join(COSTS)}"
        )
    demands = deadline is not None or cost_ratio is not None
    if demands and parameter != "period":
        raise InputError("a deadline or a cost ratio picks a period, so it needs a sweep of period")

    notes: dict[str, None] = {}
    network = scenario.network
    arcs = network.edge_count * (2 - network.directed)

    def predict(value: float) -> Point:
        control = validate(schema.Control, scenario.control.given() | {parameter: float(value)})
        found = analyze(replace(scenario, control=control))
        notes.update(dict.fromkeys(found.notes))
        periods, own = found.periods_to_consensus, found.costs[cost]
        messages = None if periods is None else arcs * periods
        return Point(
            float(value),
            found.contraction,
            periods,
            found.time_to_consensus,
            messages,
            own.protocol_cost,
            own.ratio,
        )

    def meets(point: Point) -> bool:
        pairs = (point.time, deadline), (point.cost_ratio, cost_ratio)
        return all(
            limit is None or (found is not None and found <= limit) for found, limit in pairs
        )

    points = [predict(value) for value in sorted(set(values))]
    longest = _longest(points, predict, meets, deadline) if demands else None
    return Sweep(parameter, cost, points, longest, list(notes))


def _longest(
    points: list[Point],
    predict: Callable[[float], Point],
    meets: Callable[[Point], bool],
    deadline: float | None,
) -> Point | None:
    passing = [point for point in points if meets(point)]
    if not passing or passing[-1] is points[-1]:
        return passing[-1] if passing else None
    best = passing[-1]
    high = min(point.value for point in points if point.value > best.value)
    for _ in range(REFINEMENTS):
        middle = predict(math.sqrt(best.value * high))
        best, high = (middle, high) if meets(middle) else (best, middle.value)
    # Time to consensus is a sawtooth in the period, whose teeth end at deadline / k.
    fewer = range(best.periods or 0, 0, -1)[:REFINEMENTS] if deadline else ()
    teeth = (
        predict(period)
        for k in fewer
        if deadline and best.value < (period := deadline / k) <= points[-1].value
    )
    return max([best, *filter(meets, teeth)], key=lambda point: point.value)
