"""The table of a link's life, and the ownership of its parts."""

import ast

import networkx as nx
import pytest

from lqmesh_agent.links.lifecycle import TRANSITIONS, Action, Lifecycle, Phase, Trigger
from lqmesh_agent.links.link import Link
from sandbox import ROOT


def test_every_phase_can_be_reached_and_left_and_only_removal_hangs_up():
    graph = nx.DiGraph((phase, to) for (phase, _), (to, _) in TRANSITIONS.items())
    assert nx.descendants(graph, Phase.CALLING) == set(Phase) - {Phase.CALLING}
    assert nx.ancestors(graph, Phase.GONE) == set(Phase) - {Phase.GONE}
    assert {trigger for _, trigger in TRANSITIONS} == set(Trigger)
    for to, actions in TRANSITIONS.values():
        assert (Action.HANG_UP in actions) == (to is Phase.GONE)


def test_a_transition_outside_the_table_raises():
    with pytest.raises(KeyError):
        Lifecycle(0).apply(Trigger.COMPLETED)


def test_no_module_writes_a_field_of_a_links_part_from_outside():
    def part(node):
        return getattr(node.value, "attr", getattr(node.value, "id", None))

    for path in (ROOT / "agent").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                assert part(node) not in Link.__slots__, f"{path.name}:{node.lineno}"
