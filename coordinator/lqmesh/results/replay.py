"""Run the stages that have a memory again on the recorded samples: users' laws, and safety."""

from base64 import b64decode
from collections import defaultdict
from dataclasses import replace

import numpy as np

from lqmesh.recording.format import Event
from lqmesh.recording.reader import Recording
from lqmesh.recording.window import Window
from lqmesh.results.references import Heard, LawMessages
from lqmesh_agent.config import PLAIN, AgentConfig, Timing
from lqmesh_agent.control.hearing import Contact
from lqmesh_agent.dynamics.simulated import SimulatedDynamics, simulated_dynamics
from lqmesh_agent.errors import PlantFailure
from lqmesh_agent.model import WEIGHTS, Model
from lqmesh_agent.plugins import code


class Replay:
    """Takes the windows of a recording in order, since a law may have a memory."""

    def __init__(
        self, recording: Recording, after_gaps: set[tuple[str, int]], load_laws: bool
    ) -> None:
        """With `load_laws`, execute the code that the recording names."""
        self._load_laws = load_laws
        self._events: dict[tuple[str | None, int], list[Event]] = defaultdict(list)
        for event in recording.events():
            self._events[event.agent, event.period].append(event)
        self.mismatches: list[tuple[int, str, str]] = []
        """Each is (step, agent, what its law did otherwise)."""
        self._recording = recording
        self._after_gaps = after_gaps
        self._agents: dict[int, SimulatedDynamics | None] = {}
        """None for a law whose memory is unknown, because rows were missing."""
        code.provide(
            {name: b64decode(text) for name, text in recording.meta("objects", {}).items()}
        )

    def begin(self, window: Window, messages: LawMessages) -> None:
        self.references, self.ends = np.full((2, *window.states.shape), np.nan)
        self._window, self._messages = window, messages
        self._logs: dict[tuple[int, int], dict[str, float | None]] = {}
        for step, incarnation, name, value in self._recording.logs(
            window.first_step, int(window.steps[-1]) + 1
        ):
            self._logs.setdefault((step, incarnation), {})[name] = value
        for agent, channel in zip(window.agents, window.channels, strict=True):
            tunings = window.context.tunings.get(agent.incarnation)
            model = Model.from_plain(tunings[0][1]["before"] if tunings else agent.about["model"])
            zero = (0.0,) * window.states.shape[2]
            loadable = self._load_laws and not (model.driver and model.has_inner_law)
            replayable = loadable if model.has_own_law else model.safe_distance
            if replayable and agent.incarnation not in self._agents:
                config = AgentConfig(
                    agent.id, "", zero, replace(model, driver=None), Timing(window.context.period)
                )
                config = replace(
                    config, channel=channel, phases=tuple(agent.about.get("phases", ()))
                )
                self._agents[agent.incarnation] = simulated_dynamics(config)

    def advance(self, heard: Heard) -> None:
        window = self._window
        for column in heard.segment.columns.tolist():
            agent = window.agents[column]
            for row in range(heard.rows.start, heard.rows.stop):
                if (dynamics := self._agents.get(agent.incarnation)) is None:
                    break
                try:
                    what = self._step(dynamics, heard, row, column)
                except PlantFailure as failure:
                    what = f"in the replay, {failure}"
                if what:
                    self.mismatches.append((window.first_step + row, agent.id, what))
                    self._agents[agent.incarnation] = None

    def _step(self, dynamics: SimulatedDynamics, heard: Heard, row: int, column: int) -> str | None:
        """Replay one step, and say what differs in the law's message or logged values."""
        window, i, agent = self._window, row - heard.rows.start, self._window.agents[column]
        arcs, step = heard.segment.arcs.heard_by(column), window.first_step + row
        own = [arc for arc in range(arcs.start, arcs.stop) if heard.used[i, arc]]
        call = self._messages.calls.get((row, column))
        if np.isnan(window.references[row, column, 0]):
            return None
        if np.isnan(heard.states[i, own]).any() or (agent.id, step) in self._after_gaps:
            self._agents[agent.incarnation] = None
            return None
        for event in self._events.get((agent.id, step), ()):
            dynamics.note(step, event.kind, event.detail)
            if event.kind == "tuned":
                dynamics.tune({k: v for k, v in event.detail["model"].items() if k in WEIGHTS})
        for arc in (arc for arc in own if heard.source_rows[i, arc] != row):
            dynamics.note(step, "late", {"peer": window.agents[heard.segment.arcs.sources[arc]].id})
        dynamics.set_state(window.states[row, column].tolist())
        sample = dynamics.sample(step, len(own))
        if dynamics.sends and call:
            message = dynamics.send(sample, call[0])[1]
            if not _same(message, None if call[1] is None else np.frombuffer(call[1], "<f8")):
                return "its message differs"
        samples, contacts = (
            zip(*(self._sample(dynamics, heard, i, arc) for arc in own), strict=True)
            if own
            else ((), ())
        )
        self.references[row, column] = dynamics.advance(list(samples), list(contacts))
        self.ends[row, column] = dynamics.x
        logs, recorded = dynamics.logs or {}, self._logs.get((step, agent.incarnation), {})
        differing = [
            name for name in {*logs, *recorded} if not _same([logs.get(name)], [recorded.get(name)])
        ]
        logs.clear()
        return f"its logged value {min(differing)!r} differs" if differing else None

    def _sample(
        self, dynamics: SimulatedDynamics, heard: Heard, i: int, arc: int
    ) -> tuple[list[float], Contact]:
        window, weights, column = (
            self._window,
            heard.segment.weights,
            int(heard.segment.arcs.sources[arc]),
        )
        state, source = heard.states[i, arc], window.agents[column]
        aligned = (state - window.offsets[column]).tolist()
        message = self._messages.newest.get((int(heard.source_rows[i, arc]), column), [])
        contact = Contact(
            source.id, source.incarnation, weights[arc] if weights else PLAIN, bool(message)
        )
        return dynamics.layout.sample(
            aligned, heard.degrees[i, arc], state.tolist()
        ) + message, contact


def _same(ours: object, recorded: object) -> bool:
    if ours is None or recorded is None:
        return ours is recorded
    one, other = np.array(ours, float), np.array(recorded, float)
    return one.shape == other.shape and np.allclose(one, other, 1e-10, 1e-10, equal_nan=True)
