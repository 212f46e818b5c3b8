"""The page's curves: trajectories, disagreement, paths and timing."""

from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, HoverTool
from bokeh.models.annotations import Span
from bokeh.plotting import figure
from matplotlib.colors import to_hex

from lqmesh.recording.reader import Recording
from lqmesh.views.data.events import marks
from lqmesh.views.data.laws import goal_trace
from lqmesh.views.data.traces import MAX_POINTS, MIN_POINTS, Traces, trace
from lqmesh.views.plots.palette import DISTINCT, INK, LATE, MUTED
from lqmesh.views.plots.standard import agent_styles, mark_points

TOTAL_POINTS = 100_000
_MARKERS = {"joins": "triangle", "departs": "x", "evicted": "square", "held sample": "dot"}


def chart(title: str, height: int, **options: Any) -> Any:
    tools = options.pop("tools", "pan,box_zoom,wheel_zoom,reset,save")
    plot: Any = figure(
        title=title, height=height, sizing_mode="stretch_width", tools=tools, **options
    )
    plot.toolbar.logo, plot.toolbar.autohide = None, True
    plot.grid.grid_line_alpha, plot.axis.axis_label_text_font_style = 0.5, "normal"
    return plot


def legend_below(plot: Any) -> None:
    plot.legend.update(
        orientation="horizontal", border_line_color=None, padding=0, margin=0, spacing=12
    )
    plot.add_layout(plot.legend[0], "below")


class Charts:
    def __init__(self, recording: Recording) -> None:
        self._recording = recording
        self._traces: Traces | None = None
        size, time = recording.state_size, {"x_axis_label": "model time (s)", "min_border_left": 70}
        self._lines: Any = ColumnDataSource({name: [] for name in ("t", "x", "y", "color", "id")})
        self._marks: Any = ColumnDataSource({"t": [], "x": [], "marker": [], "kind": []})
        self._run: Any = ColumnDataSource({"t": [], "spread": [], "predicted": [], "late": []})
        self._held: Any = ColumnDataSource({"t": []})
        self._dots: Any = ColumnDataSource({"x": [], "y": [], "color": []})
        self._cursor = Span(dimension="height", location=0, line_color=MUTED, line_width=1)
        self.states = chart(
            "Trajectories", 300, y_axis_label="state" if size == 1 else "state x1", **time
        )
        self.states.x_range.range_padding = 0.01
        self._curves = [self.states.multi_line("t", "x", color="color", source=self._lines)]
        self._chosen: Any = ColumnDataSource({"t": [], "x": []})
        self.states.multi_line(
            "t", "x", color=INK, line_width=3, line_alpha=0.6, source=self._chosen
        )
        self.states.add_tools(
            HoverTool(renderers=self._curves[:], tooltips=[("agent", "@id")], visible=False)
        )
        self.states.scatter(
            "t",
            "x",
            marker="marker",
            size=10,
            color=INK,
            line_width=2,
            legend_field="kind",
            source=self._marks,
        )
        shared = {"x_range": self.states.x_range, **time}
        self.spread = chart(
            "Disagreement", 250, y_axis_type="log", y_axis_label="max − min", **shared
        )
        self.spread.line(
            "t", "spread", color=INK, line_width=2, legend_label="measured", source=self._run
        )
        self.spread.line(
            "t",
            "predicted",
            color=DISTINCT[1],
            line_dash="dashed",
            line_width=2,
            legend_label="predicted rate",
            source=self._run,
        )
        self._goal: Any = ColumnDataSource({"t": [], "distance": []})
        if recording.meta("goal", "consensus") not in ("consensus", "none"):
            style: Any = {"color": LATE, "line_width": 2, "legend_label": "from the goal"}
            self.spread.line("t", "distance", source=self._goal, **style)
        self.spread.hspan(
            y=[recording.tolerance], color=MUTED, line_dash="dotted", legend_label="tolerance"
        )
        self.timing = chart("Timing", 200, y_axis_label="lateness (ms)", **shared)
        self.timing.line(
            "t",
            "late",
            color=DISTINCT[0],
            legend_label="latest agent at the boundary",
            source=self._run,
        )
        self.timing.scatter(
            "t", 0, marker="triangle", color=LATE, legend_label="held sample", source=self._held
        )
        self.timing.visible = recording.meta("speed") is not None
        for plot in self.states, self.spread, self.timing:
            plot.add_layout(self._cursor)
            legend_below(plot)
        self.plane = chart(
            "Paths in the plane", 380, match_aspect=True, x_axis_label="x1", y_axis_label="x2"
        )
        self._curves.append(self.plane.multi_line("x", "y", color="color", source=self._lines))
        self.plane.scatter(
            "x", "y", size=9, fill_color="color", line_color="white", source=self._dots
        )
        self.plane.visible = size > 1

    def redraw(self, contraction: float | None, until_step: int | None) -> tuple[float, float]:
        """Return the range of the states less their offsets, for the colors of the network."""
        recording = self._recording
        points = int(np.clip(TOTAL_POINTS // len(recording.agents()), MIN_POINTS, MAX_POINTS // 2))
        self._traces = traces = trace(recording, points=points)
        style = agent_styles(traces.ids)
        columns = np.ascontiguousarray(traces.states.transpose(2, 1, 0))
        self._lines.data = {
            "t": [traces.times] * len(traces.ids),
            "x": list(columns[0]),
            "y": list(columns[1]) if len(columns) > 1 else [np.zeros(0)] * len(traces.ids),
            "color": [to_hex(color) for color in style["colors"]],
            "id": traces.ids,
        }
        for curve in self._curves:
            curve.glyph.line_width = 1.2 * style["linewidths"]
        found = mark_points(traces, 0, marks(recording), recording.period)
        self._held.data = {"t": [np.nan, *(time for time, _ in found.pop("held sample", []))]}
        rows = [(t, x, _MARKERS[kind], kind) for kind, places in found.items() for t, x in places]
        self._marks.data = {
            name: [row[i] for row in rows] for i, name in enumerate(self._marks.data)
        }
        spread = np.where(traces.disagreement > 0, traces.disagreement, np.nan)
        with np.errstate(all="ignore"):
            steps = (traces.times - traces.times[0]) / recording.period
            predicted = spread[0] * (contraction or np.nan) ** steps
            predicted[
                ~(
                    (predicted > np.fmin.reduce(spread) / 100)
                    & (predicted < np.fmax.reduce(spread) * 100)
                )
            ] = np.nan
        if until_step is not None:  # the prediction is for the first graph
            predicted[traces.times > until_step * recording.period] = np.nan
        if curve := goal_trace(recording):
            self._goal.data = {"t": curve[0], "distance": np.where(curve[1] > 0, curve[1], np.nan)}
        self._run.data = {
            "t": traces.times,
            "spread": spread,
            "predicted": predicted,
            "late": 1000 * traces.lateness,
        }

        offsets = [agent.about["model"].get("offset", [0])[0] for agent in recording.agents()]
        aligned = traces.states[..., 0] - offsets[: len(traces.ids)]
        return float(np.nanmin(aligned)), float(np.nanmax(aligned))

    def show_time(self, time: float) -> None:
        self._cursor.location = time
        if self._traces and self.plane.visible:
            row = min(int(np.searchsorted(self._traces.times, time)), len(self._traces.times) - 1)
            x, y = self._traces.states[row, :, :2].T
            self._dots.data = {"x": x, "y": y, "color": self._lines.data["color"]}

    def highlight(self, ids: list[str]) -> None:
        data = self._lines.data
        chosen = [i for i, name in enumerate(data["id"]) if name in ids]
        self._chosen.data = {name: [data[name][i] for i in chosen] for name in ("t", "x")}
