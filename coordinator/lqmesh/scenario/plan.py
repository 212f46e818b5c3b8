"""Split a scenario into what each agent may know."""

from dataclasses import replace
from typing import TypeVar

from lqmesh.scenario import schema
from lqmesh.scenario.scenario import Scenario
from lqmesh.scenario.timeline import Life
from lqmesh_agent.config import (
    AgentConfig,
    Faults,
    LinkFaults,
    ScriptedEvent,
    Timing,
)
from lqmesh_agent.model import Model
from lqmesh_agent.plugins.code import source_of

_T = TypeVar("_T")


def launched_lives(scenario: Scenario) -> dict[int, Life]:
    """Return the processes that the run needs, by their number in the timeline."""
    return {
        i: life
        for i, life in enumerate(scenario.timeline.lives)
        if life.first <= scenario.last_step
    }


def linked_pairs(scenario: Scenario, members: dict[int, _T]) -> list[tuple[_T, _T]]:
    """Return the pairs of members that are linked at any time."""
    spans = (s for s in scenario.timeline.spans if s.one in members and s.other in members)
    return [(members[span.one], members[span.other]) for span in spans]


def newcomer_template(scenario: Scenario, run: str) -> AgentConfig:
    """Return the settings that all agents of a run share."""
    settings, control, faults = scenario.run, scenario.control, scenario.faults
    timing = Timing(
        control.period, scenario.speed, scenario.last_step, settings.wait, settings.timeout
    )
    return AgentConfig(
        *("", "", (0.0,) * scenario.states.shape[1], scenario.shared_model, timing),
        run=run,
        heal=settings.heal,
        channel=scenario.channel_of(None),
        phases=scenario.phases,
        faults=Faults(faults.seed, _link_faults(scenario, faults)) if faults else None,
    )


def agent_configs(
    scenario: Scenario, run: str, addresses: dict[int, str]
) -> dict[int, AgentConfig]:
    template = newcomer_template(scenario, run)
    timeline = scenario.timeline
    neighbors = timeline.neighbors(addresses)
    # Healing can make a neighbor of anyone, and a partition must hold against that too.
    everyone = range(len(timeline.lives))
    events = timeline.scripts(
        _pace(scenario), lambda i: everyone if template.heal else neighbors[i]
    )
    configs, code = {}, scenario.code()
    for i, life in launched_lives(scenario).items():
        configs[i] = replace(
            template,
            id=life.id,
            address=addresses[i],
            state=life.state,
            model=scenario.models[i],
            neighbors=tuple(neighbors[i].values()),
            channel=scenario.channel_of(life.id),
            code=share_of(code, scenario.models[i]),
            first_step=life.first,
            events=tuple(events[i]),
            faults=_faults(scenario, template.faults, life.id, events[i]),
        )
    return configs


def share_of(code: dict[str, bytes], model: Model) -> dict[str, bytes]:
    """Return the user's code that one agent needs."""
    sources = (source_of(name) for name in (model.law, model.driver) if name) if code else ()
    return {source: code[source] for source in sources if source in code}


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
    delay_s, jitter_s = (time / _pace(scenario) for time in (faults.delay, faults.jitter))
    return LinkFaults(faults.loss, faults.duplicate, delay_s, jitter_s)


def _pace(scenario: Scenario) -> float:
    """Return model seconds per wall second. Lockstep has no clock, and takes them as equal."""
    return scenario.speed or 1.0
