"""One browser's page: it follows a live run, or replays a finished one."""

import math
from pathlib import Path
from time import monotonic
from typing import Any

from bokeh.layouts import column, row
from bokeh.models.widgets import Div, MultiChoice, Slider, Toggle

from lqmesh.recording.format import Event
from lqmesh.recording.reader import Recording
from lqmesh.results import gaps
from lqmesh.results.gaps import Gap, find_gaps, is_being_written
from lqmesh.results.prediction import first_change, prediction
from lqmesh.util.wording import model_time, number, plural
from lqmesh.views.data.events import in_words, notable
from lqmesh.views.data.laws import goal_in_words
from lqmesh.views.data.scene import Scene, SceneAgent, SceneBuilder
from lqmesh.views.data.snapshot import last_full_step
from lqmesh.views.markup import element, table
from lqmesh.web.charts import Charts
from lqmesh.web.controls import Controls
from lqmesh.web.graph import Graph
from lqmesh_agent.arrays import plain
from lqmesh_agent.errors import LqmeshError

TICK_MS = 400
REPLAY_TICKS = 50
REPORT_DELAY_S = 0.4
"""How far a live page stays behind, so that every healthy agent's row has come."""
MAX_EVENTS, MAX_DETAILED = 100, 4
_TEMPLATE = """
{% block preamble %}<link rel="icon" href="data:,"><meta name="referrer" content="no-referrer">
<style>body { font-family: system-ui, sans-serif; padding: 0 12px; box-sizing: border-box }</style>{% endblock %}
"""
_TABLES = (
    ".bk-clearfix { width: 100% } h2, h3 { margin: 4px 0 } td, th { padding: 1px 14px 1px 0; text-align: left;"
    "vertical-align: top } td:first-child { color: #666; white-space: nowrap }"
)


def _text(name: str, **options: Any) -> Any:
    return Div(
        name=name, disable_math=True, sizing_mode="stretch_width", stylesheets=[_TABLES], **options
    )


class Page:
    def __init__(self, document: Any, path: Path, control: bool) -> None:
        self._recording = recording = Recording(path)
        self._scenes = SceneBuilder(recording)
        self._charts = Charts(recording)
        self._graph = Graph(self._pick)
        self._scene = Scene({}, [], set())
        self._events: list[Event] = []
        self._gaps: list[Gap] = []
        self._extent = range(0)
        self._redraw_s = 0.0
        self._moving = self._live = False
        predicted = prediction(recording, brief=True)
        slowed = {"input_limit", "safe_distance"}
        limited = any(slowed & agent.about["model"].keys() for agent in recording.agents())
        self._contraction = predicted.contraction if predicted and not limited else None
        self._headline, self._details = _text("headline"), _text("details")
        self._log = _text("events", styles={"max-height": "260px", "overflow-y": "auto"})
        self._slider: Any = Slider(
            start=0,
            end=1,
            value=0,
            step=1,
            title="period",
            format="0,0",
            sizing_mode="stretch_width",
            margin=(5, 20, 5, 10),  # room for the handle at either end
            name="time",
        )
        self._play: Any = Toggle(label="Follow", active=True, width=80, align="end", name="play")
        self._chosen: Any = MultiChoice(
            placeholder="Select agents here or in the network",
            sizing_mode="stretch_width",
            name="selection",
        )
        self._slider.on_change("value", self._slid)
        self._chosen.on_change("value", lambda attr, old, new: self._show_selection())
        controls = (
            [Controls(document, path, lambda: list(self._chosen.value)).layout] if control else []
        )
        charts = self._charts
        wide: dict[str, Any] = {"sizing_mode": "stretch_width"}
        left = column(
            charts.plane, self._graph.plot, self._chosen, *controls, self._details, **wide
        )
        right = column(charts.states, charts.spread, charts.timing, self._log, **wide)
        document.add_root(
            column(
                self._headline,
                row(self._play, self._slider, **wide),
                row(left, right, **wide),
                **wide,
            )
        )
        document.title, document.template = "lqmesh", _TEMPLATE
        document.add_periodic_callback(self._tick, TICK_MS)
        document.on_session_destroyed(lambda context, recording=recording: recording.close())
        self._tick()

    def _tick(self) -> None:
        try:
            self._advance()
        except LqmeshError as error:
            self._headline.text = element("h2", str(error))

    def _advance(self) -> None:
        recording, was_live = self._recording, self._live or not self._extent
        self._live, extent = is_being_written(recording), recording.extent()
        if not extent:
            self._headline.text = element("h2", "Waiting for the first rows…")
            return
        was_live |= self._live  # a new observer may have resumed the recording
        if was_live:
            self._events = recording.events()
            self._slider.update(start=extent.start, end=max(extent.start + 1, self._latest(extent)))
            if not self._live or (extent != self._extent and monotonic() > self._redraw_s):
                self._redraw(extent)
        following = was_live and self._play.active
        if following or self._play.active:
            stride = math.ceil(len(extent) / REPLAY_TICKS)
            restart = self._slider.value >= self._slider.end
            self._move(
                self._slider.end
                if following
                else extent.start
                if restart
                else self._slider.value + stride
            )
        if not self._live:
            self._play.update(
                label="Play", active=self._play.active and self._slider.value < self._slider.end
            )

    def _latest(self, extent: range) -> int:
        recording, speed = self._recording, self._recording.meta("speed")
        if not self._live:
            return last_full_step(recording)
        judged = int(recording.meta("verdict", {}).get("period", 0))
        return (
            max(judged, extent.stop - 2 - int(REPORT_DELAY_S * speed / recording.period))
            if speed
            else judged
        )

    def _redraw(self, extent: range) -> None:
        """Redraw the curves, which in a long run may take a fifth of the time at most."""
        began_s, self._extent = monotonic(), extent
        self._gaps = find_gaps(self._recording, so_far=True)
        self._graph.set_scale(*self._charts.redraw(self._contraction, first_change(self._events)))
        self._redraw_s = monotonic() + 4 * (monotonic() - began_s)

    def _move(self, k: int) -> None:
        self._moving = True
        self._slider.value = min(k, self._slider.end)
        self._moving = False
        self._show(self._slider.value)

    def _slid(self, attr: str, old: float, new: float) -> None:
        if not self._moving and self._extent:
            self._play.active = False
            self._show(int(new))

    def _show(self, k: int) -> None:
        recording, period = self._recording, self._recording.period
        self._scene = scene = self._scenes.scene(k, self._events)
        self._graph.show(scene, self._chosen.value)
        self._charts.show_time(k * period)
        self._chosen.options = sorted(
            {*scene.agents, *self._chosen.value}, key=lambda name: (len(name), name)
        )
        alive = sum(agent.health != "dead" for agent in scene.agents.values())
        speed = recording.meta("speed")
        pace = (
            "lockstep, which has no deadlines"
            if speed is None
            else plural(recording.stale_count(), "held sample")
        )
        facts = [
            "live" if self._live else "incomplete" if self._gaps else "finished",
            f"t = {model_time(k, period):.10g} s",
            plural(alive, "agent"),
            pace,
        ]
        facts += filter(None, [goal_in_words(recording, bool(self._gaps))])
        self._headline.text = element("h2", str(recording.meta("name", ""))) + element(
            "span", " · ".join(facts)
        )
        self._headline.text += "".join(
            element("div", f"gap: {x}") for x in gaps.in_words(self._gaps)
        )
        past = [event for event in notable(self._events) if event.period <= k][-MAX_EVENTS:]
        self._log.text = element("h3", "Events") + table(
            in_words(event, period) for event in reversed(past)
        )
        self._show_selection()

    def _pick(self, ids: list[str]) -> None:
        self._chosen.value = ids

    def _show_selection(self) -> None:
        chosen = self._chosen.value
        self._graph.select(chosen)
        self._charts.highlight(chosen)
        columns = [
            _facts(self._scene.agents[name]) for name in chosen if name in self._scene.agents
        ][:MAX_DETAILED]
        self._details.text = (
            table([name, *(facts[name] for facts in columns)] for name in columns[0])
            if columns
            else ""
        )


def _facts(agent: SceneAgent) -> dict[str, str]:
    about = agent.about
    return {
        "agent": f"{agent.id} ({agent.health})",
        "state": number(None if agent.state is None else plain(agent.state)),
        "gain": number(about.get("gain", about.get("K1"))),
        "neighbors": ", ".join(agent.neighbors[:20]) + ", …" * (len(agent.neighbors) > 20),
        "host": about.get("host", "-"),
        "pid": str(about.get("pid", "-")),
    }
