"""A cluster's status in a terminal, once or continually."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.segment import Segment, Segments
from rich.style import Style
from rich.table import Table
from rich.text import Text

from lqmesh.cli.terminal.printing import near
from lqmesh.network.agreement import disagreement
from lqmesh.recording.reader import Recording
from lqmesh.results import gaps
from lqmesh.util.wording import number
from lqmesh.views.data.events import in_words, notable
from lqmesh_agent.errors import InputError
from lqmesh_agent.log import printable

REFRESH_S = 0.5
SHOWN_EVENTS = 5
MAX_FITTED_ROWS = 100
NUMERIC = "pid", "period", "state", "held", "overruns"
STYLES = {"silent": "yellow", "alive": "none", "dead": "dim"}
"""By an agent's health, in the order in which rows are kept where not all fit."""
BARS = "▁▂▃▄▅▆▇█"
Status = dict[str, Any]


def _health(agent: Status) -> str:
    return "alive" if agent["responding"] else "silent" if agent["alive"] else "dead"


def _link(agent: Status, neighbor: str) -> str:
    """Name a neighbor, with its weight if that is not 1. An arrow marks one that only listens."""
    weight = agent["hears"].get(neighbor)
    return f"→{neighbor}" if weight is None else neighbor + f" ×{weight:g}" * (weight != 1)


def spread(status: Status) -> float | None:
    answering = [agent for agent in status["agents"].values() if agent["responding"]]
    aligned = [np.atleast_1d(agent["state"]) - (agent["offset"] or 0) for agent in answering]
    return float(disagreement(np.array(aligned))) if aligned else None


def _cells(name: str, agent: Status) -> list[str]:
    keys = "held_samples", "overruns"
    counts = [agent["counts"].get(key, 0) if agent["responding"] else "-" for key in keys]
    numbers = agent["pid"], number(agent["period"], 18), number(agent["state"]), *counts
    links = ", ".join(_link(agent, neighbor) for neighbor in agent["neighbors"])
    return [printable(str(x)) for x in (name, _health(agent), *numbers, links, agent["host"])]


def _fitted(header: list[str], rows: list[list[str]], room: int | None) -> Table:
    """Return a table that fits the terminal's width, and `room` rows if that is given."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name in header:
        table.add_column(name, justify="right" if name in NUMERIC else "left", no_wrap=bool(room))
    if room and len(rows) > room:
        table.caption = f"… and {len(rows) - room:,} more"
        rows = sorted(rows, key=lambda row: list(STYLES).index(row[1]))[:room]
    for row in rows:
        table.add_row(*map(Text, row), style=STYLES[row[1]])
    return table


def _plain(header: list[str], rows: list[list[str]]) -> Segments:
    """Return one line for each row. Fitting a table takes a second for a thousand rows."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    forms = (f"{{:{'>' * (n in NUMERIC)}{w}}}" for n, w in zip(header, widths, strict=True))
    line, styles = "   ".join(forms), {name: Style.parse(x) for name, x in STYLES.items()}
    return Segments(
        Segment(line.format(*row).rstrip() + "\n", styles.get(row[1])) for row in (header, *rows)
    )


def status_table(status: Status, room: int | None = None) -> Group:
    agents = status["agents"]
    several_hosts = len({agent["host"] for agent in agents.values()}) > 1
    header = ["agent", "health", *NUMERIC, "neighbors", *["host"] * several_hosts]
    rows = [_cells(name, agent)[: len(header)] for name, agent in agents.items()]
    fits = room or len(rows) <= MAX_FITTED_ROWS
    table = _fitted(header, rows, room) if fits else _plain(header, rows)
    alive = sum(agent["alive"] for agent in agents.values())
    observer = f"recording to {near(status['recording'])}" if status["observer"] else "no observer"
    headline = (
        f"{status['cluster']}: {alive} alive, disagreement {number(spread(status), 3)}, {observer}"
    )
    notes = [f"no rows come from {name}: {why}" for name, why in status["unreached"].items()]
    if status["recording"] and not status["observer"]:
        notes.append(f"to go on recording: lqmesh observe --cluster {status['cluster']} --resume")
    notes += [f"gap: {line}" for line in gaps.in_words([gaps.Gap(**g) for g in status["gaps"]])]
    warnings = (Text(printable(note), style="yellow") for note in notes)
    return Group(Text(printable(headline), style="bold"), table, *warnings)


def watch(look: Callable[[], Status], console: Console) -> None:
    """Redraw until Ctrl-C, or until the cluster has stopped."""
    history: deque[float] = deque(maxlen=60)
    with Live(console=console, auto_refresh=False) as live, suppress(KeyboardInterrupt, InputError):
        while True:
            status = look()
            if not any(agent["alive"] for agent in status["agents"].values()):
                return
            history.append(np.log10(max(spread(status) or 0, 1e-16)))
            levels = np.interp(history, (min(history), max(history) + 1e-9), (0, len(BARS) - 0.01))
            trend = Text("\ndisagreement (log) " + "".join(BARS[int(level)] for level in levels))
            room = max(3, console.height - SHOWN_EVENTS - 8)
            live.update(
                Group(status_table(status, room), trend, *_last_events(status["recording"])),
                refresh=True,
            )
            time.sleep(REFRESH_S)


def _last_events(path: str | None) -> list[Text]:
    with suppress(InputError), Recording(path or "") as recording:
        events = notable(recording.events())[-SHOWN_EVENTS:]
        return [
            Text("{:>10}  {}".format(*in_words(e, recording.period)), no_wrap=True) for e in events
        ]
    return []
