"""One self-contained HTML file about a run."""

import base64
import io
import json
from dataclasses import replace
from typing import Any

import numpy as np
import tomli_w
from matplotlib import rc_context
from matplotlib.figure import Figure

from lqmesh.network.agreement import disagreement
from lqmesh.recording.reader import Recording
from lqmesh.results.costs import realized_costs
from lqmesh.results.prediction import first_change, prediction, recorded_scenario
from lqmesh.results.verification import verify
from lqmesh.simulation.simulate import simulate
from lqmesh.theory.analysis import Analysis
from lqmesh.util.wording import model_time, number, plural
from lqmesh.views.data.events import in_words, notable
from lqmesh.views.data.laws import goal_in_words
from lqmesh.views.data.snapshot import last_full_step
from lqmesh.views.markup import element, table
from lqmesh.views.plots import plane, standard
from lqmesh.views.plots.network import network_figure
from lqmesh_agent.arrays import plain

MAX_EVENTS = 500
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 58rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd } img { width: 100% }
table { border-collapse: collapse; font-variant-numeric: tabular-nums } th { text-align: left }
td, th { padding: .15rem 1.6rem .15rem 0; vertical-align: top } td:first-child { color: #555; white-space: nowrap }
pre { background: #f6f6f6; padding: 1rem; overflow: auto; max-height: 30rem } small { color: #555 }
"""


def report(recording: Recording) -> str:
    name, predicted = str(recording.meta("name", recording.path.stem)), prediction(recording)
    figures = {"States, inputs and disagreement": standard.time_figure(recording)}
    if recording.state_size == 2:
        figures["Paths in the plane"] = plane.plane_figure(recording)
    figures["The graph at the start and at the end"] = network_figure(recording)
    verified = verify(recording)
    sections = {
        "Prediction against measurement": _comparison(recording, predicted, bool(verified.gaps)),
        **_goal(recording, bool(verified.gaps)),
        "Figures": "".join(_image(figure, text) for text, figure in figures.items()),
        "Cost against the centralized optimum": _costs(recording, predicted, bool(verified.gaps)),
        "Verification": table(verified.in_words()),
        "Events": _events(recording),
        "Scenario": _scenario(recording),
    }
    body = "".join(element("h2", title) + content for title, content in sections.items())
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><link rel="icon" href="data:,">'
        f'<meta name="viewport" content="width=device-width">{element("title", name)}<style>{_STYLE}</style>'
        f"{element('h1', name)}{element('p', _overview(recording))}{body}</html>\n"
    )


def _goal(recording: Recording, has_gaps: bool) -> dict[str, str]:
    words = goal_in_words(recording, has_gaps)
    return {"Goal": element("p", words)} if words else {}


def _overview(recording: Recording) -> str:
    agents, speed = len({agent.id for agent in recording.agents()}), recording.meta("speed")
    evictions = sum(event.kind == "evicted" for event in recording.events())
    return (
        f"{plural(agents, 'agent')}, {plural(len(recording.extent()) - 1, 'period')} of {recording.period:g} s "
        f"{'in lockstep' if speed is None else f'at speed {speed:g}'}, with "
        f"{plural(recording.stale_count(), 'held sample')} and {plural(evictions, 'eviction')}. "
        f"Recorded on {recording.meta('created', '')[:10]} by lqmesh {recording.meta('lqmesh')}."
    )


def _image(figure: Figure, text: str) -> str:
    data = io.BytesIO()
    with rc_context(standard.STYLE):
        figure.savefig(data, format="png", dpi=160)
    return f'<img alt="{text}" src="data:image/png;base64,{base64.b64encode(data.getvalue()).decode()}">'


def _comparison(recording: Recording, predicted: Analysis | None, has_gaps: bool) -> str:
    verdict, last = recording.meta("verdict", {}), last_full_step(recording)
    settled = verdict.get("consensus_period")
    end = recording.window(last, last + 1)
    value = None if settled is None else plain(np.nanmean(end.aligned[0], axis=0))
    measured = {
        "outcome": "agree" if settled is not None else "no consensus by the end",
        "agreed value": number(value, 9),
        f"time to {recording.tolerance:g} (s)": number(
            None if settled is None else model_time(settled, recording.period)
        ),
        "contraction per period": number(_measured_contraction(recording, last), 9),
    }
    if has_gaps:
        measured = dict.fromkeys(measured, "unknown: rows are missing")
    if predicted is None:
        return table(measured.items(), ("", "measured"))
    foreseen, remarks = _foreseen(recording, predicted)
    rows = [
        (name, expected, found)
        for (name, found), expected in zip(measured.items(), foreseen, strict=True)
    ]
    notes = "".join(f"<p>{element('small', f'Of the prediction: {note}.')}</p>" for note in remarks)
    return table(rows, ("", "predicted", "measured")) + notes


def _foreseen(recording: Recording, predicted: Analysis) -> tuple[list[str], list[str]]:
    """Return the predicted column, and what to know of it."""
    scenario, events = recorded_scenario(recording), recording.events()
    assert scenario
    models = set(scenario.models)
    scripted = {change.step for change in scenario.timeline.changes(scenario.last_step)}
    if (step := first_change([e for e in events if e.period not in scripted])) is not None:
        when = f"{model_time(step, recording.period):g} s"
        return ["-"] * 4, [f"none holds, since the network changed at {when}, outside the script"]
    linear = not (
        scenario.events
        or scenario.safety
        or predicted.outcome is None
        or any(m.input_limit for m in models)
    )
    if linear or any(model.has_own_law for model in models):
        times = number(predicted.time_to_consensus), number(predicted.contraction, 9)
        return [
            predicted.outcome or "-",
            number(predicted.consensus_value, 9),
            *times,
        ], predicted.notes
    duration = max(1, last_full_step(recording)) * recording.period
    played = simulate(
        replace(scenario, run=scenario.run.model_copy(update={"duration": duration})), None
    )
    outcome = "agree" if played.consensus else "no consensus by the end"
    column = [outcome, number(played.consensus_value, 9), number(played.consensus_time), "-"]
    return column, [
        "it is a simulation with the events, limits, channel and safety, but without faults"
    ]


def _measured_contraction(recording: Recording, last: int) -> float | None:
    """Return the mean rate over the second half of the stretch that round-off has not yet reached."""

    def spread(k: int) -> float:
        window = recording.window(k, k + 1)
        return float(np.nan_to_num(disagreement(window.aligned[0]))) if window.agents else 0.0

    first = recording.extent().start
    while last > first + 2 and spread(last) < 1e-10 * spread(first):
        last = first + (last - first) * 3 // 4
    middle = (first + last) // 2
    return (
        (spread(last) / spread(middle)) ** (1 / (last - middle))
        if last > middle and spread(middle)
        else None
    )


def _costs(recording: Recording, predicted: Analysis | None, has_gaps: bool) -> str:
    realized, rows = (None if has_gaps else realized_costs(recording)) or {}, []
    for name in "neighborhood", "edge":
        cost, found = (predicted or Analysis(0, 0)).costs[name], realized.get(name)
        ratio = found / cost.optimal_cost if found and cost.optimal_cost else None
        rows.append(
            [
                name,
                *map(
                    number, (found, cost.protocol_cost, cost.optimal_cost, cost.optimal_gain, ratio)
                ),
            ]
        )
    note = (
        "The realized cost covers the recorded time. The others cover all time, on the first graph."
    )
    header = (
        "cost",
        "realized",
        "predicted",
        "centralized optimum",
        "its gain γ*",
        "realized / optimum",
    )
    return table(rows, header) + f"<p>{element('small', note)}</p>"


def _events(recording: Recording) -> str:
    events, period = notable(recording.events()), recording.period
    more = len(events) - MAX_EVENTS
    rest = (
        element("p", f"… and {more:,} more, which `lqmesh export --events` lists.")
        if more > 0
        else ""
    )
    return (
        table(in_words(event, period) for event in events[:MAX_EVENTS]) + rest
        if events
        else "<p>None.</p>"
    )


def _scenario(recording: Recording) -> str:
    tables: dict[str, Any] | None = recording.meta("scenario")
    if tables is None:
        return "<p>The agents were started by hand, with no scenario.</p>"
    short = {
        name: table for name, table in tables.items() if table and name not in ("graph", "states")
    }
    lists = "".join(
        f"\n[{name}]\n"
        + "".join(
            f"{key} = {json.dumps(value, ensure_ascii=False)}\n"
            for key, value in tables[name].items()
        )
        for name in ("graph", "states")
    )
    return element("pre", tomli_w.dumps(short) + lists)
