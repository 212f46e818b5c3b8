"""The moments of a run that a picture should point out."""

from dataclasses import dataclass
from typing import Literal

from lqmesh.recording.format import Event
from lqmesh.recording.reader import Recording
from lqmesh.util.wording import model_time
from lqmesh_agent import events

MarkKind = Literal["joins", "departs", "evicted", "held sample"]
DEPARTURES = ("killed", "left", "vanished", "failed")
MAX_HELD_MARKS = 2000


@dataclass(frozen=True)
class Mark:
    kind: MarkKind
    period: int
    agent: str


def marks(recording: Recording) -> list[Mark]:
    extent = recording.extent()
    found = []
    for period, agent, kind, detail in recording.events():
        if agent is None:
            continue
        if kind == "joined" and period > 0:
            found.append(Mark("joins", period, agent))
        elif kind in DEPARTURES:
            found.append(Mark("departs", period, agent))
        elif kind == "evicted" and detail["cause"] == "timeout":
            found.append(Mark("evicted", period, detail["peer"]))
    bucket = max(1, len(extent) * len(recording.agents()) // (10 * MAX_HELD_MARKS))
    found += [Mark("held sample", *held) for held in recording.held_periods(bucket)]
    return found


def notable(events: list[Event]) -> list[Event]:
    """Leave out what every run has: its start and its end."""
    return [
        event
        for event in events
        if event.kind not in ("finished", "halted")
        and (event.period or event.kind not in ("joined", "linked"))
    ]


def in_words(event: Event, period: float) -> tuple[str, str]:
    return f"{model_time(event.period, period):.10g} s", events.describe(
        event.agent, event.kind, event.detail
    )
