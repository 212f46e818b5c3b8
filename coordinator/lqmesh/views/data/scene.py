"""The network as a picture shows it at one boundary: who is there, in what health, how linked."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lqmesh.recording.format import Event
from lqmesh.recording.reader import Recording
from lqmesh.views.data.layout import layout
from lqmesh.views.data.snapshot import snapshot
from lqmesh_agent.arrays import Floats
from lqmesh_agent.events import ending_of

LATE_STEPS = 3
"""A link shows as late if it had a stale sample within this many steps."""


@dataclass
class SceneAgent:
    """One agent in the scene."""

    id: str
    place: Floats
    health: str
    """ "alive", "new", "suspected" or "dead"."""
    about: dict[str, Any]
    state: Floats | None = None
    value: float = np.nan
    """Its first coordinate less the offset, which sets its color."""
    neighbors: list[str] = field(default_factory=list)


@dataclass
class Scene:
    agents: dict[str, SceneAgent]
    links: list[tuple[str, str]]
    late_links: set[tuple[str, str]]
    arrows: list[tuple[str, str]] = field(default_factory=list)
    """Pairs of (source, listener) for the links that count one way only."""
    widths: Floats = field(default_factory=lambda: np.zeros(0))
    """For each link, a factor for its line that grows with its weight."""

    def ends(self, pairs: Iterable[tuple[str, str]]) -> Floats:
        """Return the places of both ends of some links, as [link, end, coordinate]."""
        return np.reshape([[self.agents[i].place for i in pair] for pair in pairs], (-1, 2, 2))


class SceneBuilder:
    """Keeps each agent's place from scene to scene."""

    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._places: dict[str, Floats] = {}

    def scene(self, k: int, events: list[Event]) -> Scene:
        recording, now = self._recording, snapshot(self._recording, k)
        agents = {agent.id: agent for agent in [*recording.agents(), *now.agents]}
        links = [(now.agents[a].id, now.agents[b].id) for a, b in now.edges.tolist()]
        if not self._places.keys() >= agents.keys():
            graph = recording.meta("scenario", {}).get("graph", {})
            first = [
                (e[0], e[1]) for own in graph.get("phases", [graph]) for e in own.get("edges", [])
            ]
            made = [(e.agent or "", e.detail["peer"]) for e in events if e.kind == "linked"]
            self._places = layout(list(agents), [*first, *made, *links], self._places)
        health, abouts = _health(k, events, max(10, len(recording.extent()) // 20))
        shown = {}
        for agent, state in zip(now.agents, now.states, strict=True):
            value = state[0] - agent.about["model"].get("offset", [0])[0]
            own = "new" if health.get(agent.id) == "new" else "alive"
            shown[agent.id] = SceneAgent(
                agent.id, self._places[agent.id], own, agent.about, state, value
            )
        for agent_id in health.keys() & agents.keys() - shown.keys():
            own = "dead" if health[agent_id] == "dead" else "suspected"
            shown[agent_id] = SceneAgent(
                agent_id, self._places[agent_id], own, agents[agent_id].about
            )
        for agent_id in shown.keys() & abouts.keys():
            shown[agent_id].about = shown[agent_id].about | abouts[agent_id]
        for one, other in links:
            shown[one].neighbors.append(other)
            shown[other].neighbors.append(one)
        for agent_id in shown.keys() & {name for name, own in health.items() if own == "suspected"}:
            shown[agent_id].health = "suspected"
        ids = {agent.incarnation: agent.id for agent in recording.agents()}
        held = {
            (ids.get(i, ""), ids.get(j, ""))
            for _, i, j, _ in recording.stale(k - LATE_STEPS + 1, k + 1)
        }
        late = {(a, b) for a, b in held if a in shown and b in shown}
        arrows = [(now.agents[a].id, now.agents[b].id) for a, b in now.arrows.tolist()]
        widths = (
            np.clip(np.sqrt(now.weights / np.median(now.weights)), 0.4, 3) if links else now.weights
        )
        return Scene(shown, links, late, arrows, widths)


def _health(k: int, events: list[Event], new_steps: int) -> tuple[dict[str, str], dict[str, Any]]:
    """Return what the events up to k say of each agent's health, and of its gains."""
    health, gains = {}, {}
    for step, agent, kind, detail in events:
        if step > k or agent is None:
            continue
        if kind == "joined":
            health[agent] = "new" if step > max(0, k - new_steps) else "alive"
        elif ending_of(kind).departs:
            health[agent] = "dead"
        elif (
            kind == "evicted"
            and detail["cause"] == "timeout"
            and health.get(detail["peer"]) != "dead"
        ):
            health[detail["peer"]] = "suspected"
        elif kind == "linked" and health.get(detail["peer"]) == "suspected":
            health[detail["peer"]] = "alive"
        elif kind == "tuned":
            gains[agent] = detail
    return health, gains
