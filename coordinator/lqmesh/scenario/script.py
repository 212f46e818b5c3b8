"""Check a scenario's events, and play them into a timeline."""

from itertools import groupby
from typing import Any

from lqmesh.network.graph import Network
from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import check_size, exactly_one, only_keys, unknown_agent
from lqmesh.scenario.timeline import Disturbance, Life, Span, Timeline, Tuning, boundary
from lqmesh_agent.arrays import Floats
from lqmesh_agent.errors import InputError
from lqmesh_agent.links import healing
from lqmesh_agent.model import WEIGHTS

_EXTRA_KEYS = {
    "spawn": ["state", "neighbors"],
    "pause": ["duration"],
    "partition": ["duration"],
    "tune": list(WEIGHTS),
}

_ACTIONS = ("kill", "leave", "link", "unlink", *_EXTRA_KEYS)


def play(
    network: Network, states: Floats, events: list[schema.Event], period: float, heal: bool
) -> Timeline:
    timeline = Timeline(
        [
            Life(agent_id, tuple(state))
            for agent_id, state in zip(network.ids, states.tolist(), strict=True)
        ],
        [Span(one, other) for one, other in network.edges.tolist()],
    )
    if events:
        builder = TimelineBuilder(timeline)
        in_order = sorted(enumerate(events, 1), key=lambda numbered: numbered[1].at)
        for k, group in groupby(in_order, lambda numbered: boundary(numbered[1].at, period)):
            builder.add_step(k, list(group), heal)
    return timeline


class TimelineBuilder:
    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._lives = timeline.lives
        self._alive = {life.id: i for i, life in enumerate(timeline.lives)}
        self._links: list[dict[int, Span]] = [{} for _ in timeline.lives]
        for span in timeline.spans:
            self._links[span.one][span.other] = self._links[span.other][span.one] = span

    def add_step(self, k: int, events: list[tuple[int, schema.Event]], heal: bool) -> None:
        leaving = [self._alive.get(event.kill or event.leave or "") for _, event in events]
        lost = {i: self._sorted_neighbors(i) for i in leaving if i is not None}
        for number, event in events:
            self._add_event(k, f"events[{number}]", event)
        if heal and k:
            self._heal(k, lost)

    def _add_event(self, k: int, key: str, event: schema.Event) -> None:
        action: Any = exactly_one(event, key, _ACTIONS)
        only_keys(event, key, action, ["at", action, *_EXTRA_KEYS.get(action, [])])
        where, value = f"{key}.{action} at t = {event.at:g}", getattr(event, action)
        if action == "spawn":
            self._spawn(k, key, event)
            return
        lives = [
            self._find(where, name) for name in (value if isinstance(value, list) else [value])
        ]
        if action == "kill" or action == "leave":
            life = self._lives[self._alive.pop(value)]
            life.stop, life.ending = k, action
            for other in self._links[lives[0]]:
                del self._links[other][lives[0]]
        elif action == "pause" or action == "partition":
            if event.duration is None:
                raise InputError(f"{key}.duration is missing; say how long the {action} lasts")
            self._timeline.disturbances.append(Disturbance(k, action, lives, event.duration))
        elif action == "tune":
            if not (weights := event.given_weights()):
                raise InputError(f"{key} gives no weight; add one of {', '.join(WEIGHTS)}")
            self._timeline.tunings.append(Tuning(k, lives[0], weights))
        else:
            self._rewire(k, where, action, *lives)

    def _find(self, key: str, agent_id: str) -> int:
        if agent_id not in self._alive:
            raise unknown_agent(key, agent_id, self._alive)
        return self._alive[agent_id]

    def _spawn(self, k: int, key: str, event: schema.Event) -> None:
        agent_id = str(event.spawn)
        if agent_id in self._alive:
            raise InputError(f"{key}.spawn: agent {agent_id!r} is alive then; choose another id")
        if event.state is None:
            raise InputError(f"{key}.state is missing; give the newcomer's state")
        check_size(f"{key}.state", event.state, len(self._lives[0].state))
        neighbors = {self._find(f"{key}.neighbors", name) for name in event.neighbors or []}
        self._alive[agent_id] = newcomer = len(self._lives)
        self._lives.append(Life(agent_id, event.state, first=k))
        self._links.append({})
        for neighbor in sorted(neighbors):
            self._link(k, neighbor, newcomer)

    def _rewire(self, k: int, where: str, action: str, one: int, other: int) -> None:
        names = f"{self._lives[one].id!r} and {self._lives[other].id!r}"
        if one == other:
            raise InputError(f"{where} needs two different agents")
        if (action == "link") == (other in self._links[one]):
            state = "already" if action == "link" else "not"
            raise InputError(f"{where}: {names} are {state} linked then; remove the event")
        if action == "link":
            self._link(k, one, other)
        else:
            self._links[one].pop(other).stop = k
            del self._links[other][one]

    def _link(self, k: int, one: int, other: int, healed: bool = False) -> None:
        if one != other and other not in self._links[one]:
            span = Span(min(one, other), max(one, other), k, healed=healed)
            self._links[one][other] = self._links[other][one] = span
            self._timeline.spans.append(span)

    def _sorted_neighbors(self, life: int) -> list[int]:
        return sorted(self._links[life], key=lambda i: self._lives[i].id)

    def _heal(self, k: int, lost: dict[int, list[int]]) -> None:
        """Add the links that the agents will make. `lost` has the neighbors of each lost agent."""
        sides = {
            i: dict(zip(line, healing.name_replacements([(j, []) for j in line]), strict=True))
            for i, line in lost.items()
        }
        for i, line in lost.items():
            named = healing.name_replacements([(j, sides.get(j, {}).get(i, [])) for j in line])
            for caller, to_call in zip(line, named, strict=True):
                while to_call and caller not in lost:
                    if (first := to_call.pop(0)) and first[0][0] in lost:
                        to_call += healing.fallbacks(first)
                    elif first:
                        self._link(k, caller, first[0][0], healed=True)
