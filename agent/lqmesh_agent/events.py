"""Events in words, for logs and views."""

from typing import Any

from lqmesh_agent.log import printable

_PHRASES = {
    "joined": "joined",
    "linked": "linked with {peer}",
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


def describe(agent_id: str | None, kind: str, detail: dict[str, Any]) -> str:
    try:
        phrase = _PHRASES.get(kind, kind).format_map(detail)
    except KeyError:
        phrase = kind
    cause = f" ({detail['cause']})" if detail.get("cause") else ""
    return printable((phrase if agent_id is None else f"agent {agent_id} {phrase}") + cause)
