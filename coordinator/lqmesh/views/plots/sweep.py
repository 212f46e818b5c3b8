"""A sweep as a figure."""

import textwrap

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from lqmesh.theory.sweep import Sweep
from lqmesh.views.plots.palette import DISTINCT, MUTED
from lqmesh.views.plots.standard import STYLE, log_scale

_LABELS = {
    "period": "period T (s)",
    "q": "state weight q",
    "r": "input weight r",
    "alpha": "discount rate α",
}


def sweep_figure(sweep: Sweep) -> Figure:
    values = [point.value for point in sweep.points]
    panels = {
        "time": "time to consensus (s)",
        "messages": "messages until consensus",
        "cost": f"{sweep.cost} cost",
    }
    with rc_context(STYLE):
        figure = Figure(figsize=(11, 3.6), layout="constrained")
        for axes, (name, label) in zip(
            figure.subplots(1, 3, sharex=True), panels.items(), strict=True
        ):
            curve = np.array([getattr(point, name) for point in sweep.points], float)
            axes.plot(values, curve, marker="o", markersize=3, color=DISTINCT[0], label="protocol")
            if name == "cost":
                ratios = np.array([point.cost_ratio or None for point in sweep.points], float)
                axes.plot(
                    values, curve / ratios, "--", color=DISTINCT[1], label="centralized optimum"
                )
            if longest := sweep.longest_period:
                axes.axvline(
                    longest.value,
                    color=MUTED,
                    linestyle=":",
                    label=f"longest period, {longest.value:.3g} s",
                )
            log_scale(axes, "x")
            if np.fmax.reduce(curve) > 20 * np.fmin.reduce(curve) > 0:
                log_scale(axes, "y")
            axes.set(xlabel=_LABELS[sweep.parameter], ylabel=label)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
        if sweep.notes:
            figure.supxlabel(
                "\n".join(textwrap.fill(note, 120) for note in sweep.notes), fontsize=8
            )
    return figure
