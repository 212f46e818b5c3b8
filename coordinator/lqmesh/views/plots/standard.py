"""The standard figure of a run: states, inputs and disagreement."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lqmesh.recording.reader import Recording
from lqmesh.results.summary import goal_step
from lqmesh.util.files import replacing
from lqmesh.util.wording import plural, short_name
from lqmesh.views.data.events import Mark, marks
from lqmesh.views.data.laws import LawTraces, goal_trace, law_traces
from lqmesh.views.data.traces import Traces, trace
from lqmesh.views.plots.palette import DISTINCT, INK, MUTED
from lqmesh_agent.arrays import Floats
from lqmesh_agent.errors import InputError
from lqmesh_agent.log import printable

FORMATS = (".png", ".svg", ".pdf")
MAX_COORDINATES = 4
MAX_NAMED = 2 * len(DISTINCT)
STYLE: Any = {
    "text.parse_math": False,  # ids are text, even with a dollar sign
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "font.size": 10,
    "legend.frameon": False,
    "savefig.dpi": 130,
    "svg.hashsalt": "lqmesh",
}
MARKERS = {"joins": "^", "departs": "X", "evicted": "s", "held sample": "."}


def check_format(path: Path, formats: tuple[str, ...] = FORMATS) -> None:
    if path.suffix.lower() not in formats:
        raise InputError(f"cannot tell the format of {path}; end it in {', '.join(formats)}")


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as draft, rc_context(STYLE):
        figure.savefig(draft)


def short(text: str, limit: int = 24) -> str:
    text = printable(text)
    return text if len(text) <= limit else text[: limit - 1] + "…"


def agent_styles(ids: list[str], like: Iterable[str] = ()) -> dict[str, Any]:
    """Return the colors, dashes and width of one line for each agent, as a first run has them."""
    names = {agent_id: i for i, agent_id in enumerate(dict.fromkeys([*like, *ids]))}
    numbers = [names[agent_id] for agent_id in ids]
    if len(names) > MAX_NAMED:
        colors = colormaps["viridis"](0.9 * np.array(numbers) / len(names))
        width = 0.9 if len(ids) < 100 else 0.4
        return {"colors": list(colors), "linestyles": ["-"] * len(ids), "linewidths": width}
    dashes = ["-" if number < len(DISTINCT) else "--" for number in numbers]
    colors = [DISTINCT[number % len(DISTINCT)] for number in numbers]
    return {"colors": colors, "linestyles": dashes, "linewidths": 1.5}


def agent_legend(ids: list[str]) -> list[Line2D]:
    styles = agent_styles(ids)
    lines = {
        agent_id: Line2D([], [], color=color, linestyle=dash, label=f"agent {short(agent_id)}")
        for agent_id, color, dash in zip(ids, styles["colors"], styles["linestyles"], strict=True)
    }
    return list(lines.values()) if len(lines) <= MAX_NAMED else []


def draw_lines(axes: Axes, x: Floats, y: Floats, **style: Any) -> None:
    """Draw one line for each column of y, against x or its matching column."""
    lines = np.stack(np.broadcast_arrays(x.reshape(len(y), -1), y), axis=-1).swapaxes(0, 1)
    axes.add_collection(
        LineCollection(list(lines), rasterized=y.shape[1] > 100, **style), autolim=False
    )
    if np.isfinite(y).any():
        axes.update_datalim([(np.nanmin(x), np.nanmin(y)), (np.nanmax(x), np.nanmax(y))])
    axes.autoscale_view()


def title(recording: Recording, traces: Traces) -> str:
    name, count = short(recording.meta("name", recording.path.stem), 50), len(set(traces.ids))
    return f"{name}: {plural(count, 'agent')}, T = {recording.period:g} s"


def time_figure(recording: Recording, overlay: Recording | None = None) -> Figure:
    traces, size = trace(recording), recording.state_size
    if overlay and overlay.state_size != size:
        raise InputError(
            f"{overlay.path} has states of {overlay.state_size} coordinate(s), not {size}"
        )
    shown, found = min(size, MAX_COORDINATES), marks(recording)
    with rc_context(STYLE):
        laws = law_traces(recording)
        more = len(laws.logs) + (laws.sent is not None)
        figure = Figure(figsize=(9, 4.4 + 2.6 * shown**0.7 + 1.4 * more), layout="constrained")
        every = figure.subplots(
            shown + 2 + more, sharex=True, height_ratios=[1.5] * shown + [1] * (2 + more)
        )
        panels = [*every[: shown + 1], every[-1]]
        _draw_laws(list(every[shown + 1 : -1]), laws, traces.ids)
        handles = agent_legend(traces.ids)
        _draw_run(panels, traces, agent_styles(traces.ids), "-")
        if overlay:
            other = trace(overlay)
            _draw_run(panels, other, agent_styles(other.ids, traces.ids) | {"linestyles": ":"}, ":")
            named: Any = (recording, "-"), (overlay, ":")
            handles += [
                Line2D([], [], color=INK, linestyle=d, label=short(r.path.stem)) for r, d in named
            ]
        for i, axes in enumerate(panels[:shown]):
            axes.set_ylabel("state x" if size == 1 else f"state x{i + 1}")
            mark_handles = _draw_marks(axes, mark_points(traces, i, found, recording.period))
        panels[-2].set_ylabel("input u" if traces.input_size == 1 else "input |u|")
        handles += mark_handles + _finish_disagreement(panels[-1], recording, overlay)
        panels[0].set_title(title(recording, traces), loc="left")
        figure.legend(handles=handles, loc="outside right upper")
        figure.align_ylabels()
    return figure


def _draw_run(panels: list[Axes], traces: Traces, style: dict[str, Any], dash: str) -> None:
    *state_panels, input_panel, spread_panel = panels
    for i, axes in enumerate(state_panels):
        draw_lines(axes, traces.times, traces.states[..., i], **style)
    draw_lines(input_panel, traces.times, traces.inputs, **style)
    spread = np.where(traces.disagreement > 0, traces.disagreement, np.nan)
    spread_panel.plot(traces.times, spread, color=INK, linestyle=dash)


def _draw_laws(panels: list[Axes], laws: LawTraces, ids: list[str]) -> None:
    style = agent_styles(ids)
    for axes, (name, values) in zip(panels, laws.logs.items(), strict=False):
        draw_lines(axes, laws.times, values, **style)
        axes.set_ylabel(short(name))
    if laws.sent is not None:
        times, agents = laws.sent.T
        colors = [style["colors"][int(i)] for i in agents]
        panels[-1].scatter(times, agents, 30, colors, marker="|", linewidths=0.7, rasterized=True)
        panels[-1].set(ylabel="messages", ylim=(len(ids) - 0.5, -0.5))
        if len(ids) <= 10:
            panels[-1].set_yticks(range(len(ids)), [short(name, 8) for name in ids], fontsize=7)


def _finish_disagreement(
    axes: Axes, recording: Recording, overlay: Recording | None
) -> list[Line2D]:
    handles = [
        axes.axhline(
            recording.tolerance, color=MUTED, linestyle="-.", linewidth=1, label="tolerance"
        )
    ]
    goal = short_name(recording.meta("goal", "consensus"))
    for run, dash in (recording, "-"), (overlay, ":"):
        if run and (curve := goal_trace(run)):
            positive = np.where(curve[1] > 0, curve[1], np.nan)
            lines = axes.plot(
                curve[0],
                positive,
                color=DISTINCT[5],
                linestyle=dash,
                label="distance from the goal",
            )
            handles += lines if run is recording else []
    if settled := goal_step(recording):
        time = settled * recording.period
        handles.append(
            axes.axvline(time, color=MUTED, linestyle="--", label=f"{short(goal)}, {time:g} s")
        )
    log_scale(axes)
    axes.set(xlabel="model time (s)", ylabel="disagreement\nmax − min")
    axes.margins(x=0)
    return handles


def log_scale(axes: Axes, which: str = "y") -> None:
    """Use a logarithmic axis whose labels need no math text."""
    axes.set(**{f"{which}scale": "log"})
    axis = axes.yaxis if which == "y" else axes.xaxis
    axis.set_major_formatter(lambda value, _: f"{value:g}".replace("e-0", "e-").replace("e+0", "e"))
    axis.set_minor_formatter(lambda value, _: "")


def mark_points(
    traces: Traces, coordinate: int, found: list[Mark], period: float
) -> dict[str, list[tuple[float, float]]]:
    """Return the (time, state) on its agent's curve of each mark, by kind."""
    columns: dict[str, list[int]] = {}
    for column, agent_id in enumerate(traces.ids):
        columns.setdefault(agent_id, []).append(column)
    points: dict[str, list[tuple[float, float]]] = {}
    for mark in found:
        values = np.fmax.reduce(traces.states[:, columns.get(mark.agent, [0]), coordinate], axis=1)
        rows = np.flatnonzero(~np.isnan(values))
        if len(rows) and mark.agent in columns:
            row = rows[np.abs(traces.times[rows] - mark.step * period).argmin()]
            points.setdefault(mark.kind, []).append((mark.step * period, values[row]))
    return points


def _draw_marks(axes: Axes, points: dict[str, list[tuple[float, float]]]) -> list[Line2D]:
    handles = []
    for kind, places in points.items():
        size = 3 if kind == "held sample" else 8 if len(places) < 30 else 4
        style: Any = {"marker": MARKERS[kind], "markersize": size, "color": INK, "linestyle": ""}
        handles += axes.plot(*zip(*places, strict=True), label=kind, **style)
    return handles


def draw_arrows(axes: Axes, ends: Floats, size: float = 1.0) -> Artist:
    """Put an arrowhead on each line [line, end, coordinate], pointing to the agent that listens."""
    along = ends[:, 1] - ends[:, 0]
    along /= np.maximum(np.linalg.norm(along, axis=1, keepdims=True), 1e-300)
    heads: Any = {"width": 0.02 * size, "headwidth": 5, "headlength": 7, "headaxislength": 7}
    points, style = 0.35 * ends[:, 0] + 0.65 * ends[:, 1], {"units": "inches", "angles": "xy"}
    return axes.quiver(
        *points.T, *along.T, color=MUTED, pivot="middle", scale=7 / size, **style | heads
    )
