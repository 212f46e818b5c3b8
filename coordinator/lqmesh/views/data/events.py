"""The events of a run, as marks in pictures and as lines of text."""

from dataclasses import dataclass
from typing import Literal

from lqmesh.recording.format import Event
from lqmesh.recording.reader import Recording
from lqmesh.util.wording import model_time
from lqmesh_agent import events
from lqmesh_agent.events import ending_of, is_normal_end

MarkKind = Literal["joins", "departs", "evicted", "held sample"]
MAX_STALE_MARKS = 2000


@dataclass(frozen=True)
class Mark:
    kind: MarkKind
    step: int
    agent: str


def marks(recording: Recording) -> list[Mark]:
    extent = recording.extent()
    found = []
    for step, agent, kind, detail in recording.events():
        if agent is None:
            continue
        if kind == "joined" and step > 0:
            found.append(Mark("joins", step, agent))
        elif ending_of(kind).departs:
            found.append(Mark("departs", step, agent))
        elif kind == "evicted" and detail["cause"] == "timeout":
            found.append(Mark("evicted", step, detail["peer"]))
    bucket = max(1, len(extent) * len(recording.agents()) // (10 * MAX_STALE_MARKS))
    found += [Mark("held sample", *stale) for stale in recording.stale_steps(bucket)]
    return found


def notable(events: list[Event]) -> list[Event]:
    """Leave out what every run has: its start and its end."""
    return [
        event
        for event in events
        if not is_normal_end(event.kind)
        and (event.period or event.kind not in ("joined", "linked"))
    ]


def in_words(event: Event, period: float) -> tuple[str, str]:
    return f"{model_time(event.period, period):.10g} s", events.describe(
        event.agent, event.kind, event.detail
    )
