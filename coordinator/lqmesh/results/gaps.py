"""Which rows a recording lacks. Every verdict on completeness comes from here.

An agent's rows must run from its first step to a known end, but for the steps that it skipped.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from lqmesh.recording.format import Journal
from lqmesh.recording.reader import Recording
from lqmesh.util import locks
from lqmesh_agent.events import ENDINGS, is_normal_end

MAX_LISTED = 10
Runs = list[tuple[int, int]]


@dataclass
class Gap:
    agent: str
    first_period: int
    last_period: int
    what: str
    end_known: bool = True
    """If not, the agent may have ended anywhere in these steps, or gone on beyond them."""

    def __str__(self) -> str:
        steps = f"to {self.last_period}" if self.end_known else "on"
        who = "all agents" if self.agent == "*" else f"agent {self.agent}"
        return f"{who}, periods {self.first_period} {steps}: {self.what}"


def in_words(gaps: list[Gap]) -> list[str]:
    more = len(gaps) - MAX_LISTED
    return [*map(str, gaps[:MAX_LISTED]), *[f"and {more:,} more"] * (more > 0)]


def is_being_written(recording: Recording) -> bool:
    return recording.meta("observer") is None and locks.is_held(recording.path)


def find_gaps(recording: Recording, *, so_far: bool = False) -> list[Gap]:
    """With `so_far`, leave out the rows that may yet come to a recording that is being written."""
    live, runs = is_being_written(recording), recording.row_runs()
    ids = {agent.incarnation: agent.id for agent in recording.agents()}
    covered: dict[int, Runs] = defaultdict(list)
    for incarnation, first, stop, _ in runs:
        covered[incarnation].append((first, stop))
    known = recording.journals() if recording.version > 1 else _from_events(recording, covered)
    for incarnation, step, _, detail in recording.events_of("skipped"):
        covered[incarnation].append((step, detail["to"]))
    last = recording.meta("last_period") or max(0, recording.extent().stop - 1)
    gaps, journals = [], {journal.incarnation: journal for journal in known}
    for incarnation, agent_id in ids.items():
        journal = journals.get(incarnation, Journal(incarnation, None, None, 0))
        own = sorted(covered[incarnation])
        reached = journal.first_step if journal.first_step is not None else own[0][0] if own else 0
        has_rows = bool(own) or journal.first_step is not None
        end = [(journal.stop_step,) * 2] if has_rows and journal.stop_step is not None else []
        for first, stop in (*own, *end):
            if reached < first:
                gaps.append(Gap(agent_id, reached, first - 1, "its rows are missing"))
            reached = max(reached, stop)
        if journal.stop_step is None and not (live and journal.position is not None):
            what = "its rows end here, and whether it went on is unknown"
            gaps.append(Gap(agent_id, reached, max(reached, last), what, end_known=False))
    if not live:
        gaps += _unrecorded_agents(recording, runs, last)
    if recording.meta("observer") is None and not (live and so_far) and (live or not gaps):
        what = "the recording is still open" if live else "the recording's writer was killed"
        step = recording.extent().stop
        gaps.append(Gap("*", step, max(step, last), what, end_known=False))
    return gaps


def _unrecorded_agents(
    recording: Recording, runs: list[tuple[int, int, int, list[int]]], last: int
) -> Iterator[Gap]:
    """Yield the agents that were started, or whose samples were used, and that have no journal."""
    ids = {agent.incarnation: agent.id for agent in recording.agents()}
    since = dict.fromkeys(Counter(recording.meta("launched", {})) - Counter(ids.values()), 0)
    lacking = [run for run in runs if not ids.keys() >= set(run[3])]
    peers: dict[int, list[tuple[int, str]]] = defaultdict(list)
    for incarnation, step, _, detail in recording.events_of("linked") if lacking else ():
        peers[incarnation].append((step, detail["peer"]))
    recorded = set(ids.values())
    for incarnation, first, _, neighbors in sorted(lacking, key=lambda run: run[1]):
        linked = {peer for step, peer in peers[incarnation] if step <= first}
        others = linked - {ids.get(neighbor) for neighbor in neighbors}
        for agent_id in sorted(others - recorded or others or "?"):
            since.setdefault(agent_id, first)
    for agent_id, first in since.items():
        yield Gap(agent_id, first, max(first, last), "it was never recorded", end_known=False)


def _from_events(recording: Recording, covered: dict[int, Runs]) -> list[Journal]:
    """Format 1 has no table of journals, but an agent's own ending says where its rows stop."""
    firsts = {incarnation: step for incarnation, step, *_ in recording.events_of("joined")}
    late = {incarnation for incarnation, *_ in recording.events_of("gap")}
    endings = recording.events_of(*ENDINGS.keys() - {"vanished"})
    stops = {incarnation: step + is_normal_end(kind) for incarnation, step, kind, _ in endings}
    return [
        Journal(i, firsts.get(i, 0 if i in late and covered[i] else None), stops.get(i), None)
        for i in (agent.incarnation for agent in recording.agents())
    ]
