"""Play a scenario's timeline, step by step."""

import sqlite3
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from lqmesh.network.agreement import consensus_step, disagreement
from lqmesh.recording import writer
from lqmesh.results.summary import FinalStates, Summary, consult_recording, summarize
from lqmesh.scenario.scenario import Scenario
from lqmesh.scenario.timeline import Change
from lqmesh.simulation.recorder import SimulationRecorder
from lqmesh.simulation.stepper import CentralizedStepper, Stepper
from lqmesh.theory.analysis import analyze
from lqmesh.util.wording import model_time
from lqmesh_agent.control.laws import describe
from lqmesh_agent.errors import InputError, RunError


def simulate(
    scenario: Scenario,
    out: Path | None,
    *,
    force: bool = False,
    centralized: str | None = None,
    say: Callable[[str], None] = lambda line: None,
    began_s: float | None = None,
) -> Summary:
    """With `centralized`, the name of a cost, run the law that is optimal for it instead."""
    began_s = began_s or monotonic()
    if scenario.periods is None:
        raise InputError("a simulation needs an end: set run.duration, or give --duration")
    if scenario.faults or scenario.timeline.disturbances:
        say("warning: a simulation leaves out faults, pauses and partitions; `lqmesh run` has them")
    if any(model.driver for model in set(scenario.models)):
        say("warning: a simulation drives no real plant, and moves its model instead")
    gain = _centralized_gain(scenario, centralized) if centralized else None
    stepper = Stepper(scenario) if gain is None else CentralizedStepper(scenario, gain)
    try:
        with ExitStack() as stack:
            recorder = None
            if out:
                meta = scenario.recording_meta() | {"speed": None, "centralized_gain": gain}
                writer.NewRecording(out, meta, force=force, size=scenario.recording_bytes).keep()
                recorder = stack.enter_context(closing(SimulationRecorder(out, stepper, scenario)))
            origin_s, simulation = monotonic(), Simulation(scenario, stepper, recorder)
            simulation.run(scenario.periods)
    except sqlite3.Error as error:
        raise RunError(
            f"the recording {out} ends here: {error}. What was written is kept"
        ) from None
    summary = simulation.summary(origin_s - began_s, monotonic() - origin_s)
    if gain is not None:
        summary.gain = gain
    if out:
        consult_recording(summary, out.absolute())
    return summary


def _centralized_gain(scenario: Scenario, cost: str) -> float:
    if (
        scenario.events
        or scenario.channel
        or not all(model.is_papers for model in set(scenario.models))
    ):
        raise InputError(
            "the centralized law is for plain integrators on a fixed graph; remove the events, the channel and other models"
        )
    analysis = analyze(scenario)
    if cost not in analysis.costs or analysis.spectrum_G is None:
        raise InputError(
            f"there is no centralized law for the cost {cost!r} on this graph; see `lqmesh analyze`"
        )
    # Where the states agree already, any gain is optimal.
    return analysis.costs[cost].optimal_gain or 1.0


class Simulation:
    def __init__(
        self, scenario: Scenario, stepper: Stepper, recorder: SimulationRecorder | None
    ) -> None:
        self._scenario, self._stepper, self._recorder = scenario, stepper, recorder
        self._step = self._evictions = 0
        self._agreed_since: int | None = None

    def run(self, last: int) -> None:
        stepper, recorder, timeline = self._stepper, self._recorder, self._scenario.timeline
        changes, last_birth = timeline.changes(last), max(life.first for life in timeline.lives)
        change: Change | None = next(changes)
        for self._step in range(last + 1):
            if change and change.step == self._step:
                self._apply(change)
                change = next(changes, None)
            rows = stepper.boundary(self._step, last=self._step == last)
            if stepper.failures:
                stepper.states, rows.references[:] = rows.states, np.nan
            if recorder:
                recorder.add(rows)
            aligned = (rows.states - stepper.offsets)[None, stepper.alive]
            spread = disagreement(aligned) if aligned.size else np.array([np.inf])
            self._agreed_since = consensus_step(
                self._agreed_since, self._step, spread, self._scenario.run.tolerance
            )
            if stepper.failures or not (aligned.size or last_birth > self._step):
                break
        if recorder:
            for i in np.flatnonzero(stepper.alive).tolist():
                self._event(i, "halted" if stepper.failures else "finished", counts={})
            recorder.conclude()

    def _apply(self, change: Change) -> None:
        stepper = self._stepper
        if self._recorder:
            self._recorder.flush()
        for life, kind, detail in change.events:
            self._event(life, kind, **detail)
            self._evictions += kind == "evicted"
        for tuning in change.tunings:
            before = stepper.models[tuning.life].to_plain()
            stepper.tune(tuning.life, tuning.weights)
            after = describe(stepper.models[tuning.life])
            self._event(tuning.life, "tuned", cause="script", before=before, **after)
        stepper.rewire(change)

    def _event(self, life: int, kind: str, **detail: Any) -> None:
        if self._recorder:
            self._recorder.event(self._step, life, kind, **detail)

    def summary(self, startup_s: float, run_s: float) -> Summary:
        scenario, stepper, lives = self._scenario, self._stepper, self._scenario.timeline.lives
        alive = np.flatnonzero(stepper.alive).tolist()
        final = FinalStates(
            [lives[i].id for i in alive],
            stepper.states[alive],
            stepper.offsets[alive],
            (np.cumsum(stepper.alive) - 1)[
                stepper.links.arcs.pairs[stepper.links.near(stepper.states)]
            ],
            {describe(model).get("gain") for model in {stepper.models[i] for i in alive}},
        )
        counts = {"evictions": self._evictions}
        summary = summarize(final, self._step, counts, scenario.run.tolerance, startup_s, run_s)
        summary.failures = {lives[i].id: str(failure) for i, failure in stepper.failures.items()}
        if self._agreed_since is not None:
            summary.consensus_time = model_time(self._agreed_since, scenario.control.period)
        return summary
