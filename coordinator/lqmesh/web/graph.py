"""The page's picture of the network."""

from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, HoverTool, LinearColorMapper
from bokeh.models.annotations import ColorBar
from bokeh.palettes import Viridis256

from lqmesh.util.wording import number
from lqmesh.views.data.scene import Scene
from lqmesh.views.plots.network import MAX_LABELLED
from lqmesh.views.plots.palette import HEALTH, INK, LATE, MUTED
from lqmesh.views.plots.standard import short
from lqmesh.web.charts import chart, legend_below
from lqmesh_agent.arrays import plain

_SHAPES = {"new": "circle", "suspected": "diamond", "dead": "x"}


def _columns(names: tuple[str, ...], rows: Any) -> dict[str, Any]:
    """Add a row of NaN, since Bokeh's legend shows no symbol for a source that is empty."""
    return dict(zip(names, np.vstack([rows, np.full(len(names), np.nan)]).T, strict=True))


class Graph:
    def __init__(self, on_select: Callable[[list[str]], None]) -> None:
        self._on_select = on_select
        self._selecting = False
        self._ids: list[str] = []
        self._agents: Any = ColumnDataSource(
            {n: [] for n in ("x", "y", "value", "id", "label", "health", "state")}, name="agents"
        )
        self._links: Any = [
            ColumnDataSource({n: [] for n in ("x0", "y0", "x1", "y1", "width")}) for _ in range(2)
        ]
        self._marked: Any = {health: ColumnDataSource({"x": [], "y": []}) for health in _SHAPES}
        self._colors: Any = LinearColorMapper(palette=Viridis256, nan_color="white", low=0, high=0)
        self.plot = plot = chart(
            "Network", 470, match_aspect=True, tools="tap,box_select,pan,wheel_zoom,reset,save"
        )
        plot.axis.visible = plot.grid.visible = False
        plot.outline_line_color = None
        plot.x_range.range_padding = plot.y_range.range_padding = 0.2
        self._lines = plot.segment(color=MUTED, line_width="width", source=self._links[0])
        self._arrows: Any = ColumnDataSource({"x": [], "y": [], "angle": []}, name="arrows")
        self._heads = plot.scatter(
            "x", "y", angle="angle", marker="triangle", color=MUTED, source=self._arrows
        )
        self._dots = plot.scatter(
            "x",
            "y",
            fill_color={"field": "value", "transform": self._colors},
            line_color=None,
            source=self._agents,
            selection_line_color=INK,
            selection_line_width=3,
            nonselection_fill_alpha=1,
        )
        plot.segment(
            color=LATE,
            line_width=3,
            line_dash="dashed",
            legend_label="late link",
            level="underlay",
            source=self._links[1],
        )
        self._rings = [
            plot.scatter(
                "x",
                "y",
                marker=shape,
                fill_color=None,
                line_color=HEALTH[health],
                line_width=3,
                legend_label=health,
                source=self._marked[health],
            )
            for health, shape in _SHAPES.items()
        ]
        self._labels = plot.text(
            "x",
            "y",
            "label",
            x_offset=15,
            y_offset=-10,
            text_font_size="13px",
            text_color=INK,
            source=self._agents,
        )
        self._labels.nonselection_glyph = None
        for tool in plot.tools[:2]:
            tool.renderers = [self._dots]
        plot.add_tools(
            HoverTool(
                renderers=[self._dots],
                tooltips=[("agent", "@id"), ("state", "@state"), ("health", "@health")],
                visible=False,
            )
        )
        plot.add_layout(
            ColorBar(
                color_mapper=self._colors, title="state", title_text_font_style="normal", width=10
            ),
            "right",
        )
        legend_below(plot)
        self._agents.selected.on_change("indices", self._selected)

    def show(self, scene: Scene, selection: list[str]) -> None:
        shown, few = list(scene.agents.values()), len(scene.agents) <= MAX_LABELLED
        places = np.reshape([a.place for a in shown], (-1, 2))
        values = np.array([a.value for a in shown])
        self._ids = [agent.id for agent in shown]
        self._agents.data = {
            "x": places[:, 0],
            "y": places[:, 1],
            "value": values,
            "id": self._ids,
            "label": [short(agent_id, 14) if few else "" for agent_id in self._ids],
            "health": [agent.health for agent in shown],
            "state": [number(None if a.state is None else plain(a.state)) for a in shown],
        }
        lines = scene.links, scene.late_links
        widths = scene.widths * (1.5 if few else 0.5), np.ones(len(scene.late_links))
        for source, links, width in zip(self._links, lines, widths, strict=True):
            rows = np.column_stack([scene.ends(links).reshape(-1, 4), width])
            source.data = _columns(("x0", "y0", "x1", "y1", "width"), rows)
        tails, heads = scene.ends(scene.arrows).swapaxes(0, 1)
        angles = np.arctan2(*(heads - tails).T[::-1]) - np.pi / 2  # a triangle points upward
        self._arrows.data = _columns(
            ("x", "y", "angle"), np.c_[0.35 * tails + 0.65 * heads, angles]
        )
        for health, source in self._marked.items():
            own = places[[agent.health == health for agent in shown]] if shown else places
            source.data = _columns(("x", "y"), own)
        size = 24 if few else 7
        for renderer, extra in zip([self._dots, *self._rings], (0, 8, 20, -2), strict=True):
            for glyph in renderer.glyph, renderer.selection_glyph, renderer.nonselection_glyph:
                if hasattr(glyph, "size"):
                    glyph.size = max(size + extra, 7)
        self._heads.glyph.size = 12 if few else 5
        self._lines.glyph.update(line_alpha=1 if few else 0.5)
        self.select(selection)

    def set_scale(self, low: float, high: float) -> None:
        self._colors.update(low=low, high=high if high > low else low + 1)

    def select(self, ids: list[str]) -> None:
        self._selecting = True
        self._agents.selected.indices = [
            i for i, agent_id in enumerate(self._ids) if agent_id in ids
        ]
        self._selecting = False

    def _selected(self, attr: str, old: list[int], new: list[int]) -> None:
        if not self._selecting:
            self._on_select([self._ids[i] for i in new if i < len(self._ids)])
