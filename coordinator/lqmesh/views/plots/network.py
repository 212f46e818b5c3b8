"""The graph at one boundary, colored by state."""

from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from lqmesh.recording.reader import Recording
from lqmesh.views.data.scene import Scene, SceneBuilder
from lqmesh.views.data.snapshot import last_full_step
from lqmesh.views.plots.palette import HEALTH, INK, MUTED
from lqmesh.views.plots.standard import STYLE, draw_arrows, short

MAX_LABELLED = 40


def network_figure(recording: Recording) -> Figure:
    """Draw the first and the last boundary side by side, on one color scale."""
    builder, events, period = SceneBuilder(recording), recording.events(), recording.period
    scenes = {
        k: builder.scene(k, events) for k in (recording.extent().start, last_full_step(recording))
    }
    values = [agent.value for scene in scenes.values() for agent in scene.agents.values()]
    with rc_context(STYLE):
        figure = Figure(figsize=(9, 4.2), layout="constrained")
        panels = figure.subplots(1, len(scenes), sharex=True, sharey=True, squeeze=False)[0]
        for axes, (k, scene) in zip(panels, scenes.items(), strict=True):
            dots = _draw(axes, scene, np.nanmin(values), np.nanmax(values))
            axes.set_title(f"t = {k * period:.10g} s")
        figure.colorbar(
            dots,
            ax=panels,
            shrink=0.8,
            label="state" if recording.state_size == 1 else "x1 − offset",
        )
    return figure


def _draw(axes: Any, scene: Scene, low: float, high: float) -> Any:
    shown, few = scene.agents, len(scene.agents) <= MAX_LABELLED
    lines, widths = list(scene.ends(scene.links)), list(scene.widths * (1 if few else 0.2))
    axes.add_collection(LineCollection(lines, colors=MUTED, linewidths=widths, zorder=1))
    if scene.arrows:
        draw_arrows(axes, scene.ends(scene.arrows), 1 if few else 0.4)
    x, y = np.reshape([agent.place for agent in shown.values()], (-1, 2)).T
    values, size = np.array([agent.value for agent in shown.values()]), 180 if few else 10
    dots = axes.scatter(x, y, size, values, vmin=low, vmax=high, linewidths=0, zorder=2)
    gone = np.isnan(values)
    axes.scatter(x[gone], y[gone], size, HEALTH["dead"], marker="X", linewidths=0)
    for agent in shown.values() if few else ():
        axes.annotate(
            short(agent.id, 14), agent.place, (8, 6), textcoords="offset points", color=INK
        )
    axes.set_aspect("equal")
    axes.margins(0.1)
    axes.set_axis_off()
    return dots
