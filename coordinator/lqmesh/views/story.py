"""What a recording says in words and numbers, for the page and the report alike."""

from typing import TYPE_CHECKING

from lqmesh.recording.format import Event, model_time
from lqmesh.recording.reader import Recording
from lqmesh_agent import notices
from lqmesh_agent.errors import InputError

if TYPE_CHECKING:
    from lqmesh.theory.analysis import Analysis


def notable(events: list[Event]) -> list[Event]:
    """Leave out what every run has: its start and its end."""
    return [
        event
        for event in events
        if event.kind not in ("finished", "halted")
        and (event.period or event.kind not in ("joined", "linked"))
    ]


def in_words(event: Event, period: float) -> tuple[str, str]:
    return f"{model_time(event.period, period):.10g} s", notices.describe(
        event.agent, event.kind, event.detail
    )


def prediction(recording: Recording, *, brief: bool = False) -> "Analysis | None":
    """Analyze the scenario that the recording holds. That loads no plugin and reads no file."""
    from lqmesh.scenario.loading import resolve
    from lqmesh.theory.analysis import analyze

    tables = recording.meta("scenario")
    if (
        not tables
        or recording.meta("centralized_gain")
        or {"file", "positions"} & {*tables["graph"], *tables["states"]}
    ):
        return None
    try:
        return analyze(resolve(tables, "recorded", recording.path.parent), brief=brief)
    except InputError:
        return None
