"""Which agent runs on which host."""

from __future__ import annotations

from collections import deque

from lqmesh.scenario.scenario import Scenario


def _neighbors(scenario: Scenario) -> list[list[int]]:
    neighbors: list[list[int]] = [[] for _ in scenario.timeline.lives]
    for span in scenario.timeline.spans:
        neighbors[span.one].append(span.other)
        neighbors[span.other].append(span.one)
    return neighbors


def place(scenario: Scenario, names: list[str]) -> list[str]:
    """Return a host for each life: its own if it names one, else one that keeps neighbors together.

    Each host in turn grows its share breadth first from the agents that it already has.
    """
    lives = scenario.timeline.lives
    if len(names) == 1:
        return names * len(lives)
    neighbors = _neighbors(scenario)
    wishes = [
        scenario.agents[life.id].host if life.id in scenario.agents else None for life in lives
    ]
    placed = {i: wish for i, wish in enumerate(wishes) if wish in names}
    # Starting at agents of low degree leaves the rest of the graph in one piece.
    rim = deque(sorted(range(len(lives)), key=lambda i: len(neighbors[i])))
    frontier: deque[int] = deque()
    for done, name in enumerate(names):
        own = [i for i, host in placed.items() if host == name]
        later = sum(host in names[done + 1 :] for host in placed.values())
        free = len(lives) - len(placed)
        room = min(free, -(-(free + len(own) + later) // (len(names) - done)) - len(own))
        seeds = [j for i in own for j in neighbors[i]]
        frontier = deque(seeds or [i for i in frontier if i not in placed][:1])
        while room > 0:
            i = (frontier or rim).popleft()
            if i not in placed:
                placed[i], room = name, room - 1
                frontier.extend(neighbors[i])
    return [str(placed[i]) for i in range(len(lives))]
