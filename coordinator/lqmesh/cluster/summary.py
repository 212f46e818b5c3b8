"""What a run came to."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from lqmesh.cluster.crew import Crew
from lqmesh.observer.judge import disagreement
from lqmesh.recording.reader import Recording
from lqmesh.recording.writer import Writer
from lqmesh.scenario.model import Scenario
from lqmesh.scenario.network import connected_parts
from lqmesh_agent.wire import State


@dataclass
class Part:
    agents: list[str]
    consensus: bool
    disagreement: float
    value: State


@dataclass
class Summary:
    agents: int
    """How many were alive at the end."""
    periods: int
    consensus: bool
    disagreement: float | None
    final: dict[str, State]
    exact: bool
    held_samples: int
    evictions: int
    startup_seconds: float
    run_seconds: float
    gain: float | None = None
    """The agents' gain, if they all have the same."""
    consensus_value: State | None = None
    consensus_time: float | None = None
    parts: list[Part] = field(default_factory=list)
    overruns: int = 0
    dropped_messages: int = 0
    failures: dict[str, str] = field(default_factory=dict)
    recording: str | None = None
    recording_complete: bool | None = None


def judge_part(final: dict[str, State], tolerance: float) -> Part:
    states = np.array(list(final.values())).reshape(len(final), -1)
    spread, mean = float(disagreement(states)), states.mean(axis=0).tolist()
    return Part(list(final), spread <= tolerance, spread, mean[0] if len(mean) == 1 else mean)


def summarize(
    scenario: Scenario,
    crew: Crew,
    guests: list[dict[str, Any]],
    recording: str | None,
    startup_s: float,
    run_s: float,
) -> Summary:
    processes = crew.processes.values()
    results = [process.result or {} for process in processes] + guests
    alive = [r for r in results if r.get("ending") in ("finished", "halted") and r["joined"]]
    counts: Counter[str] = Counter()
    for own in [p.counts for p in processes] + [guest.get("counts", {}) for guest in guests]:
        counts.update(own)
    final = {result["id"]: result["state"] for result in alive}
    whole = judge_part(final, scenario.run.tolerance) if final else None
    gains = {result.get("gain") for result in alive}
    summary = Summary(
        agents=len(final),
        periods=min((result["period"] for result in alive), default=0),
        consensus=bool(whole and whole.consensus),
        disagreement=whole.disagreement if whole else None,
        final=final,
        exact=not (counts["held_samples"] or counts["doubts"]),
        held_samples=counts["held_samples"],
        evictions=counts["evictions"],
        startup_seconds=startup_s,
        run_seconds=run_s,
        gain=gains.pop() if len(gains) == 1 else None,
        consensus_value=whole.value if whole and whole.consensus else None,
        parts=_parts(alive, scenario.run.tolerance),
        overruns=counts["overruns"],
        dropped_messages=sum(n for name, n in counts.items() if name.startswith("dropped_")),
        failures={p.member.id: p.failure for p in processes if p.failure},
        recording=recording,
    )
    if recording:
        _consult_recording(summary, Path(recording))
    return summary


def _parts(alive: list[dict[str, Any]], tolerance: float) -> list[Part]:
    index = {result["id"]: i for i, result in enumerate(alive)}
    edges = [
        (i, index[n]) for i, result in enumerate(alive) for n in result["neighbors"] if n in index
    ]
    return [
        judge_part({alive[i]["id"]: alive[i]["state"] for i in part}, tolerance)
        for part in connected_parts(len(alive), edges)
    ]


def _consult_recording(summary: Summary, path: Path) -> None:
    if not path.is_file():
        summary.recording_complete = False
        return
    with Recording(path) as recording:
        observer, verdict = recording.meta("observer"), recording.meta("verdict", {})
        endings = {
            event.agent for event in recording.events(summary.periods) if "counts" in event.detail
        }
        whole = observer is not None and not observer.get("gaps") and endings >= set(summary.final)
        summary.recording_complete = whole
        if summary.consensus and whole and verdict.get("consensus_period") is not None:
            summary.consensus_time = float(f"{verdict['consensus_period'] * recording.period:.15g}")
    Writer.seal(path)
