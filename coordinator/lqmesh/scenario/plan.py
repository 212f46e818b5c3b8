"""Split a scenario into what each agent may know."""

from collections import defaultdict
from dataclasses import replace
from typing import TypeVar

from lqmesh.scenario import schema
from lqmesh.scenario.scenario import Scenario
from lqmesh.scenario.timeline import Life
from lqmesh_agent.config import (
    NEVER,
    AgentConfig,
    Faults,
    LinkFaults,
    Neighbor,
    ScriptedEvent,
    StepRange,
    Timing,
)

_T = TypeVar("_T")


def launched_lives(scenario: Scenario) -> dict[int, Life]:
    """Return the processes that the run needs, by their number in the timeline."""
    last = NEVER if scenario.periods is None else scenario.periods
    return {i: life for i, life in enumerate(scenario.timeline.lives) if life.first <= last}


def linked_pairs(scenario: Scenario, members: dict[int, _T]) -> list[tuple[_T, _T]]:
    """Return the pairs of members that are linked at any time."""
    spans = (s for s in scenario.timeline.spans if s.one in members and s.other in members)
    return [(members[span.one], members[span.other]) for span in spans]


def newcomer_template(scenario: Scenario, run: str) -> AgentConfig:
    """Return the settings that all agents of a run share."""
    settings, control, faults = scenario.run, scenario.control, scenario.faults
    last = NEVER if scenario.periods is None else scenario.periods
    timing = Timing(control.period, scenario.speed, last, settings.wait, settings.timeout)
    return AgentConfig(
        *("", "", (0.0,) * scenario.states.shape[1], scenario.shared_model, timing),
        run=run,
        heal=settings.heal,
        faults=Faults(faults.seed, _link_faults(scenario, faults)) if faults else None,
    )


def agent_configs(
    scenario: Scenario, run: str, addresses: dict[int, str]
) -> dict[int, AgentConfig]:
    template = newcomer_template(scenario, run)
    windows = _link_windows(scenario, addresses)
    events = _events(scenario, windows)
    configs = {}
    for i, life in launched_lives(scenario).items():
        configs[i] = replace(
            template,
            id=life.id,
            address=addresses[i],
            state=life.state,
            model=scenario.models[i],
            neighbors=tuple(Neighbor(addresses[j], tuple(w)) for j, w in windows[i].items()),
            first_period=life.first,
            events=tuple(events[i]),
            faults=_faults(scenario, template.faults, life.id, events[i]),
        )
    return configs


def _link_windows(
    scenario: Scenario, launched: dict[int, str]
) -> dict[int, dict[int, list[StepRange]]]:
    lives = scenario.timeline.lives
    windows: dict[int, dict[int, list[StepRange]]] = defaultdict(lambda: defaultdict(list))
    for span in scenario.timeline.spans:
        # Agents make healed links themselves; an empty window tells them only when one is cut.
        start = span.stop if span.healed else span.start
        used = span.start < min(span.stop, lives[span.one].stop, lives[span.other].stop)
        if used and start < NEVER and span.one in launched and span.other in launched:
            windows[span.one][span.other].append((start, span.stop))
            windows[span.other][span.one].append((start, span.stop))
    return windows


def _events(
    scenario: Scenario, windows: dict[int, dict[int, list[StepRange]]]
) -> dict[int, list[ScriptedEvent]]:
    lives = scenario.timeline.lives
    events: dict[int, list[ScriptedEvent]] = defaultdict(list)
    for disturbance in scenario.timeline.disturbances:
        period, seconds = disturbance.period, _wall_seconds(scenario, disturbance.duration)
        if disturbance.action == "pause":
            events[disturbance.lives[0]].append(ScriptedEvent(period, "pause", seconds))
            continue
        inside = set(disturbance.lives)
        for i, life in enumerate(lives):
            # Healing can make a neighbor of anyone, and the cut must hold against that too.
            reachable = range(len(lives)) if scenario.run.heal else windows[i]
            cut_off = tuple(lives[j].id for j in reachable if (j in inside) != (i in inside))
            if cut_off and life.first <= period < life.stop:
                events[i].append(ScriptedEvent(period, "partition", seconds, cut_off))
    for tuning in scenario.timeline.tunings:
        events[tuning.life].append(ScriptedEvent(tuning.period, "tune", weights=tuning.weights))
    for i, life in enumerate(lives):
        if life.ending:
            events[i].append(ScriptedEvent(life.stop, life.ending))
    return events


def _faults(
    scenario: Scenario, shared: Faults | None, agent_id: str, events: list[ScriptedEvent]
) -> Faults | None:
    if scenario.faults is None or shared is None:
        return Faults() if any(event.action == "partition" for event in events) else None
    by_sender = {}
    for link in scenario.faults.links:
        if agent_id in link.between:
            own = link.model_dump(exclude_unset=True, exclude={"between"})
            other = link.between[link.between[0] == agent_id]
            by_sender[other] = _link_faults(scenario, scenario.faults.model_copy(update=own))
    return replace(shared, by_sender=by_sender)


def _link_faults(scenario: Scenario, faults: schema.LinkFaults) -> LinkFaults:
    delay_s, jitter_s = (_wall_seconds(scenario, time) for time in (faults.delay, faults.jitter))
    return LinkFaults(faults.loss, faults.duplicate, delay_s, jitter_s)


def _wall_seconds(scenario: Scenario, model_seconds: float) -> float:
    """Lockstep has no clock of its own, so there a model second counts as a wall second."""
    return model_seconds / (scenario.speed or 1.0)
