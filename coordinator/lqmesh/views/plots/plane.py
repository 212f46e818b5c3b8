"""Paths in the plane, still and animated."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import animation, rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from lqmesh.recording.reader import Recording
from lqmesh.results.closest import closest_approach, safe_distance, who_left
from lqmesh.util.files import replacing
from lqmesh.views.data.snapshot import last_full_step, snapshot
from lqmesh.views.data.traces import Traces, trace
from lqmesh.views.plots.palette import INK, MUTED
from lqmesh.views.plots.standard import (
    MARKERS,
    STYLE,
    agent_legend,
    agent_styles,
    draw_arrows,
    draw_lines,
    short,
    title,
)
from lqmesh_agent.errors import InputError

ANIMATIONS = (".gif", ".mp4")
FRAMES, FRAMES_PER_S = 90, 15


class PlaneView:
    def __init__(self, recording: Recording) -> None:
        if recording.state_size < 2:
            raise InputError(
                f"{recording.path} has scalar states, and the plane needs two coordinates"
            )
        self.traces = traces = trace(recording)
        self.styles = agent_styles(traces.ids)
        self.figure = Figure(figsize=(8.5, 6), layout="constrained")
        self.axes: Axes = self.figure.subplots()
        self._recording = recording
        self._color = dict(zip(traces.ids, self.styles["colors"], strict=True))
        self.size = 60 if len(traces.ids) < 50 else 8
        self.axes.set(xlabel="x1", ylabel="x2")
        self.axes.set_aspect("equal", adjustable="datalim")
        self.axes.set_title(title(recording, traces), loc="left")
        self._safe_distance = safe_distance(recording)

    def draw_closest(self) -> list[Any]:
        """Mark where two agents came nearest, and return the legend's entries for safety."""
        if not self._safe_distance:
            return []
        label = f"safe distance {self._safe_distance:g},\nas a disc's diameter"
        disc = Line2D(
            [], [], marker="o", markersize=13, linestyle="", color=MUTED, alpha=0.35, label=label
        )
        if (closest := closest_approach(self._recording)).distance is None:
            return [disc]
        label = (
            f"closest: {closest.distance:.4g}\nat t = {closest.step * self._recording.period:.4g} s"
        )
        ends = np.array(list(closest.points.values()))[:, :2].T
        return [
            disc,
            *self.axes.plot(*ends, color=INK, marker="|", linewidth=2, zorder=6, label=label),
        ]

    def _draw_discs(self, step: int) -> list[Artist]:
        """Draw half the safe distance around each agent, and around each that has stopped."""
        traces, drawn = self.traces, list[Artist]()
        left = who_left(self._recording)
        past = traces.states[traces.times <= step * self._recording.period + 1e-9, :, :2]
        for name, path in zip(traces.ids, past.swapaxes(0, 1), strict=True):
            known = path[~np.isnan(path[:, 0])]
            if len(known) and not (name in left and np.isnan(path[-1, 0])):
                disc = Circle(
                    tuple(known[-1]),
                    self._safe_distance / 2,
                    color=self._color[name],
                    alpha=0.25,
                    linewidth=0,
                )
                drawn.append(self.axes.add_patch(disc))
        return drawn

    def draw_paths(self, traces: Traces, **style: Any) -> None:
        draw_lines(self.axes, traces.states[..., 0], traces.states[..., 1], **style)

    def draw_network(self, step: int) -> list[Artist]:
        now, axes = snapshot(self._recording, step), self.axes
        points, colors = now.states[:, :2], [self._color.get(agent.id, INK) for agent in now.agents]
        few = len(points) < 50
        links = LineCollection(list(points[now.edges]), colors=MUTED, linewidths=0.7, zorder=1)
        drawn: list[Artist] = [axes.add_collection(links, autolim=False)]
        drawn.append(
            axes.scatter(
                points[:, 0],
                points[:, 1],
                s=self.size,
                c=colors if few else INK,
                edgecolors="white",
                linewidths=0.5 * few,
                zorder=4,
            )
        )
        if self._safe_distance:
            drawn += self._draw_discs(step)
        if len(now.arrows):
            drawn.append(draw_arrows(axes, points[now.arrows], 0.7))
        if (steered := ~np.isnan(now.headings)).any():
            arrows = np.cos(now.headings[steered]), np.sin(now.headings[steered])
            drawn.append(
                axes.quiver(*points[steered].T, *arrows, color=INK, width=0.004, scale=28, zorder=3)
            )
        return drawn


def plane_figure(recording: Recording, overlay: Recording | None = None) -> Figure:
    with rc_context(STYLE):
        plane, last = PlaneView(recording), last_full_step(recording)
        traces, axes = plane.traces, plane.axes
        plane.draw_paths(traces, **plane.styles)
        handles = agent_legend(traces.ids)
        if overlay:
            other = PlaneView(overlay).traces
            plane.draw_paths(other, **agent_styles(other.ids, traces.ids) | {"linestyles": ":"})
            handles.append(Line2D([], [], color=INK, linestyle=":", label=short(overlay.path.stem)))
        plane.draw_network(last)
        present, agents = ~np.isnan(traces.states[..., 0]), np.arange(len(traces.ids))
        first, final = present.argmax(axis=0), len(present) - 1 - present[::-1].argmax(axis=0)
        starts = traces.states[first, agents, :2].T
        axes.scatter(
            starts[0],
            starts[1],
            s=plane.size * 0.6,
            facecolors="white",
            edgecolors=plane.styles["colors"],
            zorder=3,
        )
        point: Any = {"linestyle": "", "color": INK}
        handles.append(Line2D([], [], marker="o", markerfacecolor="white", label="start", **point))
        handles.append(Line2D([], [], marker="o", label="end", **point))
        handles.append(Line2D([], [], color=MUTED, linewidth=0.7, label="link at the end"))
        handles += plane.draw_closest()
        if (gone := traces.times[final] < (last - 1) * recording.period).any():
            ends = traces.states[final[gone], agents[gone], :2].T
            handles += axes.plot(
                *ends, marker=MARKERS["departs"], label="departs", zorder=5, **point
            )
        plane.figure.legend(handles=handles, loc="outside right upper")
    return plane.figure


def animate(recording: Recording, path: Path) -> None:
    gif = path.suffix.lower() == ".gif"
    if not gif and not animation.FFMpegWriter.isAvailable():
        raise InputError("an MP4 needs ffmpeg; install it, or write a GIF")
    writer = (animation.PillowWriter if gif else animation.FFMpegWriter)(fps=FRAMES_PER_S)
    with rc_context(STYLE), replacing(path) as draft:
        plane = PlaneView(recording)
        traces, figure = plane.traces, plane.figure
        plane.draw_paths(traces, **plane.styles)
        trails: Any = plane.axes.collections[0]
        if handles := agent_legend(traces.ids) + plane.draw_closest():
            figure.legend(handles=handles, loc="outside right upper")
        clock = plane.axes.set_title("t = 0", loc="right")
        figure.draw_without_rendering()
        figure.set_layout_engine("none")  # a fixed layout keeps the frames from jittering
        plane.axes.autoscale(False)
        steps = np.unique(
            np.linspace(recording.extent().start, last_full_step(recording), FRAMES).astype(int)
        )
        with writer.saving(figure, draft, dpi=80):
            for k in steps.tolist():
                time = k * recording.period
                trails.set_segments(traces.states[traces.times <= time, :, :2].swapaxes(0, 1))
                clock.set_text(f"t = {time:.4g} s")
                network = plane.draw_network(k)
                writer.grab_frame()
                for artist in network:
                    artist.remove()
