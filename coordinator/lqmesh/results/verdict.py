"""Consensus and connectivity, judged step by step from the recorded rows."""

from typing import Any

import numpy as np

from lqmesh.network.agreement import consensus_step, disagreement, settling_row
from lqmesh.network.graph import connected_parts
from lqmesh.recording.reader import Recording
from lqmesh.recording.window import Segment, Window
from lqmesh.results.goal import Agents, Goal
from lqmesh.util.wording import some

Finding = tuple[int, str, dict[str, Any]]


class ConsensusMonitor:
    def __init__(self, recording: Recording, goal: Goal | None = None) -> None:
        self.distances: list[tuple[int, float]] = []
        """The distance from the goal at each step, for the caller to take."""
        self._goal = goal
        self.verdict: dict[str, Any] = {}
        self._recording = recording
        self._tolerance = recording.tolerance
        self.next_step = 0
        self._part_count = 1
        self._agreed: list[set[str]] = []
        self._since: int | None = None

    def advance(self, stop: int, give_up_before: int) -> list[Finding]:
        """Judge the steps up to `stop`.

        Where an agent used a neighbor whose rows are missing, no verdict would be sound. Such
        steps are awaited, or passed over if they lie before `give_up_before`.
        """
        findings: list[Finding] = []
        start = max(self.next_step, self._recording.extent().start)
        for window in self._recording.windows(range(start, stop)):
            for segment in window.segments():
                end = window.first_step + segment.rows.stop
                if segment.complete:
                    for graph in window.graphs(segment, whole_cycle=True):
                        findings += self._judge(window, graph)
                    if self._goal:
                        self._follow_goal(self._goal, window, segment)
                elif end > give_up_before:
                    self.next_step = max(self.next_step, give_up_before)
                    return findings
                self.next_step = end
        return findings

    def _follow_goal(self, goal: Goal, window: Window, segment: Segment) -> None:
        first, columns = window.first_step + segment.rows.start, segment.columns
        present = [window.agents[column] for column in columns]
        leaders = np.array(["waypoints" in agent.about["model"] for agent in present])
        agents = Agents([agent.id for agent in present], window.offsets[columns], leaders)
        distances = goal.advance(first, agents, window.states[segment.rows][:, columns])
        self.distances += enumerate(distances.tolist(), first)
        self.verdict["goal"] = goal.verdict()

    def _judge(self, window: Window, segment: Segment) -> list[Finding]:
        first = window.first_step + segment.rows.start
        states, present = window.aligned[segment.rows], set(segment.columns.tolist())
        parts = connected_parts(len(window.agents), segment.arcs.pairs)
        parts = [part for part in parts if part[0] in present]
        findings: list[Finding] = []
        if len(parts) != self._part_count:
            kind = "split" if len(parts) > self._part_count else "merged"
            findings.append((first, kind, {"parts": len(parts), "sizes": [len(p) for p in parts]}))
            self._part_count = len(parts)
        agreed, verdicts = [], []
        for part in parts:
            ids = [window.agents[column].id for column in part]
            who = f"all {len(ids)} agents" if len(parts) == 1 else f"agents {some(ids)}"
            spread = disagreement(states[:, part])
            row = settling_row(spread, self._tolerance)
            before = any(group.issuperset(ids) for group in self._agreed)
            if row is not None and len(ids) > 1:
                agreed.append(set(ids))
                if row or not before:
                    value = ", ".join(f"{x:.6g}" for x in states[row, part].mean(axis=0))
                    findings.append((first + row, "consensus", {"who": who, "value": value}))
            elif row is None and any(not group.isdisjoint(ids) for group in self._agreed):
                row_apart = int(np.argmax(spread > self._tolerance))
                findings.append((first + row_apart, "dissent", {"who": who}))
            verdicts.append(
                {"agents": ids, "disagreement": spread[-1], "consensus": row is not None}
            )
        self._agreed = agreed
        spread = disagreement(states)
        self._since = consensus_step(self._since, first, spread, self._tolerance)
        self.verdict = {
            "period": first + len(spread) - 1,
            "disagreement": spread[-1],
            "consensus_period": self._since,
            "parts": verdicts,
        }
        return findings
