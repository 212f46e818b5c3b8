"""The kinds of event and of ending, and their words in logs and views."""

from collections import Counter
from typing import Any, NamedTuple, Protocol

from lqmesh_agent.config import PLAIN, LinkWeights
from lqmesh_agent.log import printable


class Ending(NamedTuple):
    farewell: str = ""
    """What the agent tells its neighbors."""
    ends_run: bool = False
    """The run is over, and the agent counts among its last."""
    departs: bool = False
    """The run goes on without an agent that was part of it."""
    fails: bool = False


ENDINGS = {
    "finished": Ending("finished", ends_run=True),
    "halted": Ending("halted", ends_run=True),
    "diverged": Ending("halted", ends_run=True, fails=True),
    "left": Ending("left", departs=True),
    "failed": Ending("left", departs=True, fails=True),
    # A scripted kill tells the neighbors nothing, so that it looks like a crash.
    "killed": Ending(departs=True),
    "vanished": Ending(departs=True),
    "refused": Ending("refused", fails=True),
    "crashed": Ending(fails=True),
}


def ending_of(kind: str | None) -> Ending:
    """Return the row of `ENDINGS`, or a row of no consequences for any other kind of event."""
    return ENDINGS.get(kind or "", Ending())


def is_normal_end(kind: str | None) -> bool:
    return ending_of(kind).ends_run and not ending_of(kind).fails


class EventLog(Protocol):
    counts: Counter[str]

    def event(self, step: int, kind: str, **detail: Any) -> None: ...

    def mark_inexact(self) -> None: ...


_PHRASES = {
    "joined": "joined",
    "linked": "linked with {peer}",
    "reweighted": "changed its link with {peer}",
    "unlinked": "unlinked from {peer}",
    "evicted": "evicted {peer}",
    "dropped": "lost its link with {peer}",
    "refused": "refused {peer}",
    "turned_away": "was refused by {peer}",
    "absent": "goes on without {peer}",
    "skipped": "skipped to period {to}",
    "pause": "pauses for {seconds} s",
    "partition": "is partitioned for {seconds} s",
    "tuned": "took new weights",
    "diverged": "stopped the run",
    "killed": "was killed by the script",
    "vanished": "vanished",
    "gap": "has a gap in its recording",
    "split": "the graph has split into {parts} parts",
    "merged": "the graph is now in {parts} part(s)",
    "consensus": "{who} agree on {value}",
    "dissent": "{who} no longer agree",
}


def weights_detail(weights: LinkWeights) -> dict[str, Any]:
    return {} if weights == PLAIN else weights._asdict()


def describe(agent_id: str | None, kind: str, detail: dict[str, Any]) -> str:
    try:
        phrase = _PHRASES.get(kind, kind).format_map(detail)
    except KeyError:
        phrase = kind
    cause = f" ({detail['cause']})" if detail.get("cause") else ""
    return printable((phrase if agent_id is None else f"agent {agent_id} {phrase}") + cause)
