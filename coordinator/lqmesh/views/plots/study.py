"""A sweep of simulations as a figure: the median over the seeds, in a band of their range."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from lqmesh.simulation.study import Study
from lqmesh.util.wording import short_name
from lqmesh.views.plots.palette import DISTINCT
from lqmesh.views.plots.standard import STYLE, log_scale, short

_PANELS = {
    "time": "time to the goal (s)",
    "distance": "final distance from the goal",
    "messages": "messages",
    "neighborhood cost": "neighborhood cost",
}


def study_figure(study: Study) -> Figure:
    """The first key that is no seed runs along the axis, and the others tell the lines apart."""
    header, rows = study.table()
    across, *others = [i for i, key in enumerate(study.keys) if not key.endswith("seed")] or [0]
    numeric = all(type(row[across]) in (int, float) for row in rows)
    lines: dict[str, dict[Any, list[list[Any]]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        label = ", ".join(f"{header[i]} = {short(short_name(str(row[i])))}" for i in others)
        lines[label][row[across] if numeric else short(short_name(str(row[across])))].append(row)
    with rc_context(STYLE):
        figure = Figure(figsize=(9, 6.5), layout="constrained")
        panels = figure.subplots(2, 2, sharex=True)
        for axes, (name, title) in zip(panels.flat, _PANELS.items(), strict=True):
            for i, (label, points) in enumerate(lines.items()):
                xs, color = sorted(points) if numeric else list(points), DISTINCT[i % len(DISTINCT)]
                # A result that some seed lacks is left out, or the rest would flatter it.
                values = (
                    np.array([row[header.index(name)] for row in points[x]], float) for x in xs
                )
                low, middle, high = np.array([(v.min(), np.median(v), v.max()) for v in values]).T
                axes.fill_between(xs, low, high, color=color, alpha=0.2, linewidth=0)
                axes.plot(xs, middle, "o-", color=color, markersize=4, label=label)
            axes.set_ylabel(title)
        if any(row[header.index("distance")] for row in rows):
            log_scale(panels[0, 1])
        for axes in panels[1]:
            axes.set_xlabel(header[across])
        if others:
            figure.legend(
                *panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3
            )
        figure.supxlabel(
            "Median and range over the seeds. A point is missing where any run lacks it.",
            fontsize=9,
        )
    return figure
