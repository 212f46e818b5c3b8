"""What `[safety]` adds to a scenario: a link between every two agents, and a part of each model."""

from itertools import combinations

from lqmesh.scenario import schema
from lqmesh.scenario.timeline import Span, Timeline
from lqmesh_agent.config import NEVER, WATCHING
from lqmesh_agent.errors import InputError

MAX_AGENTS = 64


def model_fields(safety: schema.Safety, period: float, timeline: Timeline) -> dict[str, float]:
    return {
        "safe_distance": safety.distance,
        "safe_speed": safety.speed or safety.distance / (4 * period),
        "watched": sum(life.stop > 0 for life in timeline.lives) - 1,
    }


def with_watching(timeline: Timeline) -> Timeline:
    """Link every two agents throughout, with a weight of 0 wherever the scenario has no link."""
    if (count := len(timeline.lives)) > MAX_AGENTS:
        raise InputError(
            f"[safety] takes {MAX_AGENTS} agents at most, since each watches all; there are {count}"
        )
    spans = {pair: Span(*pair, weights=((0, WATCHING),)) for pair in combinations(range(count), 2)}
    for span in timeline.spans:
        whole = spans[min(span.one, span.other), max(span.one, span.other)]
        steps = {span.start, *(k for k, _ in span.weights)}
        changes = dict(whole.weights) | {k: span.weights_at(k, whole.one) for k in steps}
        changes |= {span.stop: WATCHING} if span.stop < NEVER else {}
        whole.weights = tuple(sorted(changes.items()))
    timeline.spans = list(spans.values())
    return timeline
