"""Check a scenario's events, and play them into a timeline."""

from itertools import groupby
from typing import Any

from lqmesh.network.graph import Network
from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import check_size, exactly_one, only_keys, unknown_agent
from lqmesh.scenario.timeline import Disturbance, Life, Span, Timeline, Tuning
from lqmesh_agent.arrays import Floats
from lqmesh_agent.config import NEVER, PLAIN, LinkWeights, boundary
from lqmesh_agent.errors import InputError
from lqmesh_agent.links import healing
from lqmesh_agent.model import WEIGHTS

_EXTRA_KEYS = {
    "link": ["weight", "directed"],
    "unlink": ["directed"],
    "spawn": ["state", "neighbors", "hears", "heard_by", "weight"],
    "pause": ["duration"],
    "partition": ["duration"],
    "tune": list(WEIGHTS),
}

_ACTIONS = ("kill", "leave", *_EXTRA_KEYS)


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
    if network.weights is not None:
        for span, own in zip(
            timeline.spans, network.weights.transpose(1, 2, 0).tolist(), strict=True
        ):
            span.weights = ((0, LinkWeights.of(*own)),)
    if events:
        builder = TimelineBuilder(timeline, network.directed)
        in_order = sorted(enumerate(events, 1), key=lambda numbered: numbered[1].at)
        for k, group in groupby(in_order, lambda numbered: boundary(numbered[1].at, period)):
            builder.add_step(k, list(group), heal)
    return timeline


def newcomer_links(event: schema.Event) -> dict[str, tuple[str, LinkWeights]]:
    """Return, by each neighbor's id, the key that names it and the newcomer's weights."""
    links: dict[str, tuple[str, LinkWeights]] = {}
    for key in "neighbors", "hears", "heard_by":
        for item in getattr(event, key) or []:
            name, weight = (item, event.weight or 1.0) if isinstance(item, str) else item
            hears, heard = links.get(name, (key, LinkWeights((0.0,), (0.0,))))[1]
            own = hears if key == "heard_by" else (weight,), heard if key == "hears" else (weight,)
            links[name] = key, LinkWeights(*own)
    return links


class TimelineBuilder:
    def __init__(self, timeline: Timeline, directed: bool) -> None:
        self._directed = directed
        self._timeline = timeline
        self._lives = timeline.lives
        self._alive = {life.id: i for i, life in enumerate(timeline.lives)}
        self._links: list[dict[int, Span]] = [{} for _ in timeline.lives]
        self._cut: dict[frozenset[int], Span] = {}
        """The links that the present boundary has cut."""
        for span in timeline.spans:
            self._links[span.one][span.other] = self._links[span.other][span.one] = span

    def add_step(self, k: int, events: list[tuple[int, schema.Event]], heal: bool) -> None:
        leaving = [self._alive.get(event.kill or event.leave or "") for _, event in events]
        had = {i: dict(self._links[i]) for i in leaving if i is not None}
        self._cut.clear()
        for number, event in events:
            self._add_event(k, f"events[{number}]", event)
        if heal and k:
            self._heal(k, {i: self._lined_up(k, links) for i, links in had.items()})

    def _add_event(self, k: int, key: str, event: schema.Event) -> None:
        action: Any = exactly_one(event, key, _ACTIONS)
        only_keys(event, key, action, ["at", action, *_EXTRA_KEYS.get(action, [])])
        where, value = f"{key}.{action} at t = {event.at:g}", getattr(event, action)
        if action == "spawn":
            self._spawn(k, key, event)
            return
        names = value[:2] if action == "link" else value if isinstance(value, list) else [value]
        lives = [self._find(where, name) for name in names]
        if action == "kill" or action == "leave":
            life = self._lives[self._alive.pop(value)]
            life.stop, life.ending = k, action
            for other, span in self._links[lives[0]].items():
                span.keep_weights_before(k)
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
            weight = (*value, event.weight or 1.0)[2] if action == "link" else 0.0
            directed = self._directed if event.directed is None else event.directed
            self._rewire(k, where, lives[0], lives[1], weight, directed)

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
        links = {
            self._find(f"{key}.{name}", i): own for i, (name, own) in newcomer_links(event).items()
        }
        self._alive[agent_id] = newcomer = len(self._lives)
        self._lives.append(Life(agent_id, event.state, first=k))
        self._links.append({})
        for neighbor, weights in sorted(links.items()):
            self._link(k, newcomer, neighbor)
            self._weigh(k, newcomer, neighbor, weights)

    def _rewire(
        self, k: int, where: str, source: int, listener: int, weight: float, directed: bool
    ) -> None:
        """Give a link, or one direction of it, a new weight. A weight of 0 cuts it."""
        names = f"{self._lives[source].id!r} and {self._lives[listener].id!r}"
        if source == listener:
            raise InputError(f"{where} needs two different agents")
        span = self._links[listener].get(source)
        old = span.weights_at(k, listener) if span else LinkWeights((0.0,), (0.0,))
        new = LinkWeights((weight,), old.heard if directed else (weight,))
        if new == old:
            state = ("already" if weight else "not") + " linked" + " that way" * directed
            raise InputError(f"{where}: {names} are {state} then; remove the event")
        if any(new.hears + new.heard):
            self._link(k, listener, source)
            self._weigh(k, listener, source, new)
        else:
            span = self._cut[frozenset((listener, source))] = self._links[listener].pop(source)
            span.stop = k
            del self._links[source][listener]

    def _weigh(self, k: int, own: int, other: int, weights: LinkWeights) -> None:
        span = self._links[own][other]
        span.keep_weights_before(k)
        if weights != span.weights_at(k, own):
            span.weights += ((k, weights if own == span.one else weights.reversed),)

    def _link(self, k: int, one: int, other: int, healed: bool = False) -> None:
        if one == other or other in self._links[one]:
            return
        # A link that is cut and made again at one boundary just goes on, with new weights.
        if (span := self._cut.pop(frozenset((one, other)), None)) is None:
            span = Span(min(one, other), max(one, other), k, healed=healed)
            self._timeline.spans.append(span)
        span.stop = NEVER
        self._links[one][other] = self._links[other][one] = span
        self._weigh(k, one, other, PLAIN)

    def _lined_up(self, k: int, links: dict[int, Span]) -> list[int]:
        """Return by id the neighbors that lose an agent at `k`, which an unlinked one does not."""
        kept = (i for i, span in links.items() if span.stop > k)
        return sorted(kept, key=lambda i: self._lives[i].id)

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
