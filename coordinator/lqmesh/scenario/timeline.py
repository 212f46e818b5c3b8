"""The effect of a scenario's events: who lives when, which links count, and what is recorded."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lqmesh_agent.arrays import Ints
from lqmesh_agent.config import (
    NEVER,
    PLAIN,
    EventAction,
    LinkWeights,
    Neighbor,
    ScriptedEvent,
)
from lqmesh_agent.events import weights_detail

Scripts = dict[int, list[ScriptedEvent]]


@dataclass(slots=True)
class Life:
    """One process of an agent. An id that is killed and spawned again has two."""

    id: str
    state: tuple[float, ...]
    first: int = 0
    stop: int = NEVER
    ending: EventAction | None = None


@dataclass(slots=True)
class Span:
    """The steps `start <= k < stop` in which two lives are linked, unless one has ended."""

    one: int
    other: int
    start: int = 0
    stop: int = NEVER
    healed: bool = False
    weights: tuple[tuple[int, LinkWeights], ...] = ()
    """Its weights as `one` has them, each from a step on. Before the first they are plain."""

    def weights_at(self, step: int, life: int) -> LinkWeights:
        weights = next((own for k, own in reversed(self.weights) if k <= step), PLAIN)
        return weights if life == self.one else weights.reversed

    def keep_weights_before(self, step: int) -> None:
        self.weights = tuple(change for change in self.weights if change[0] < step)


@dataclass(frozen=True)
class Disturbance:
    step: int
    action: EventAction
    lives: list[int]
    duration: float


@dataclass(frozen=True)
class Tuning:
    step: int
    life: int
    weights: dict[str, Any]


class Change(NamedTuple):
    """The network from one step on, and what its agents record at that step."""

    step: int
    alive: np.ndarray
    edges: Ints
    weights: dict[int, LinkWeights]
    """By row of `edges` and as its first life has them, those that are not plain."""
    tunings: list[Tuning]
    events: list[tuple[int, str, dict[str, Any]]]
    """Each is (life, kind, detail)."""

    def without(self, lives: Collection[int]) -> "Change":
        """Return the change as it is once some lives have failed."""
        alive = self.alive.copy()
        alive[list(lives)] = False
        kept = alive[self.edges[:, 0]] & alive[self.edges[:, 1]]
        rows = np.cumsum(kept) - 1
        weights = {int(rows[row]): own for row, own in self.weights.items() if kept[row]}
        tunings = [tuning for tuning in self.tunings if tuning.life not in lives]
        events = [event for event in self.events if event[0] not in lives]
        return Change(self.step, alive, self.edges[kept], weights, tunings, events)


@dataclass
class Timeline:
    lives: list[Life]
    spans: list[Span]
    disturbances: list[Disturbance] = field(default_factory=list)
    tunings: list[Tuning] = field(default_factory=list)

    def changes(self, last: int) -> Iterator[Change]:
        """Yield step 0, and each later one up to `last` at which anything changes."""
        ages = np.array([(life.first, life.stop) for life in self.lives])
        spans = np.array([(s.one, s.other, s.start, s.stop) for s in self.spans], np.int64)
        ends, times = np.hsplit(spans.reshape(-1, 4), 2)
        steps = {0, *np.unique(ages).tolist(), *np.unique(times).tolist()}
        weighted = [i for i, span in enumerate(self.spans) if span.weights]
        steps |= {k for i in weighted for k, _ in self.spans[i].weights}
        was_alive = was_linked = None
        for k in sorted(k for k in steps | {t.step for t in self.tunings} if k <= last):
            alive = (ages[:, 0] <= k) & (k < ages[:, 1])
            linked = (times[:, 0] <= k) & (k < times[:, 1]) & alive[ends].all(axis=1)
            events: list[tuple[int, str, dict[str, Any]]] = []
            for i in np.flatnonzero(alive != was_alive).tolist() if k else ():
                ending = "killed" if self.lives[i].ending == "kill" else "left"
                events.append((i, "joined" if alive[i] else ending, {}))
            for i in np.flatnonzero(linked != was_linked).tolist() if 0 < k < last else ():
                span = self.spans[i]
                pairs = (span.one, span.other), (span.other, span.one)
                events += [(a, *self._link_event(k, span, b)) for a, b in pairs if alive[a]]
            rows, weights = np.cumsum(linked) - 1, {}
            for i in (i for i in weighted if linked[i]):
                span = self.spans[i]
                weights[int(rows[i])] = now = span.weights_at(k, span.one)
                if span.start < k < last and now != span.weights_at(k - 1, span.one):
                    for a, b in (span.one, span.other), (span.other, span.one):
                        detail = {"peer": self.lives[b].id} | weights_detail(span.weights_at(k, a))
                        events.append((a, "reweighted", detail))
            yield Change(
                k, alive, ends[linked], weights, [t for t in self.tunings if t.step == k], events
            )
            was_alive, was_linked = alive, linked

    def _link_event(self, k: int, span: Span, other: int) -> tuple[str, dict[str, Any]]:
        peer = self.lives[other]
        if span.start == k:
            kind, cause = "linked", "healed" if span.healed else "script"
        elif span.stop == k or peer.ending == "leave":
            kind, cause = "unlinked", "script" if span.stop == k else "left"
        else:
            kind, cause = "evicted", "closed"
        own = span.weights_at(k, span.one + span.other - other) if kind == "linked" else PLAIN
        return kind, {"peer": peer.id, "cause": cause} | weights_detail(own)

    def neighbors(self, addresses: dict[int, str]) -> dict[int, dict[int, Neighbor]]:
        """Return what each life with an address is told of each of its neighbors."""
        told: dict[int, dict[int, Neighbor]] = defaultdict(dict)
        for span in self.spans:
            used = span.start < min(
                span.stop, self.lives[span.one].stop, self.lives[span.other].stop
            )
            # Agents make healed links themselves, and are only told when one is changed or cut.
            start = min([span.stop, *(k for k, _ in span.weights)]) if span.healed else span.start
            if not (used and start < NEVER and span.one in addresses and span.other in addresses):
                continue
            for own, other in (span.one, span.other), (span.other, span.one):
                known = told[own].get(other, Neighbor(addresses[other], ()))
                steps = sorted({start, *(k for k, _ in span.weights)})
                changes = tuple(
                    (k, span.weights_at(k, own)) for k in steps if known.weights or span.weights
                )
                schedule = (*known.schedule, (start, span.stop))
                told[own][other] = Neighbor(known.address, schedule, known.weights + changes)
        return told

    def scripts(self, speed: float, reach: Callable[[int], Iterable[int]]) -> Scripts:
        """Return each life's own events. `reach` gives the lives that one may ever link with."""
        scripts: Scripts = defaultdict(list)
        for disturbance in self.disturbances:
            k, inside, seconds = disturbance.step, disturbance.lives, disturbance.duration / speed
            if disturbance.action == "pause":
                scripts[inside[0]].append(ScriptedEvent(k, "pause", seconds))
                continue
            side = set(inside)
            for i, life in enumerate(self.lives):
                cut_off = tuple(self.lives[j].id for j in reach(i) if (j in side) != (i in side))
                if cut_off and life.first <= k < life.stop:
                    scripts[i].append(ScriptedEvent(k, "partition", seconds, cut_off))
        for tuning in self.tunings:
            scripts[tuning.life].append(ScriptedEvent(tuning.step, "tune", weights=tuning.weights))
        for i, life in enumerate(self.lives):
            if life.ending:
                scripts[i].append(ScriptedEvent(life.stop, life.ending))
        return scripts
