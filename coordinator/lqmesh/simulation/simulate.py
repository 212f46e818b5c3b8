"""Play a scenario's script, period by period."""

import sqlite3
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from lqmesh.network.agreement import disagreement
from lqmesh.recording import writer
from lqmesh.results.summary import FinalStates, Summary, consult_recording, summarize
from lqmesh.scenario.plan import launched_lives
from lqmesh.scenario.scenario import Scenario
from lqmesh.simulation.recorder import SimulationRecorder, describe
from lqmesh.simulation.stepper import CentralizedStepper, Stepper
from lqmesh.theory.analysis import analyze
from lqmesh.util.wording import model_time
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
                recorder = stack.enter_context(
                    closing(SimulationRecorder(out, stepper, launched_lives(scenario)))
                )
            origin_s, play = monotonic(), Simulation(scenario, stepper, recorder)
            play.perform(scenario.periods)
    except sqlite3.Error as error:
        raise RunError(
            f"the recording {out} ends here: {error}. What was written is kept"
        ) from None
    summary = play.summary(origin_s - began_s, monotonic() - origin_s)
    if gain is not None:
        summary.gain = gain
    if out:
        consult_recording(summary, out.absolute())
    return summary


def _centralized_gain(scenario: Scenario, cost: str) -> float:
    if scenario.events or not all(model.is_papers for model in set(scenario.models)):
        raise InputError(
            "the centralized law is for plain integrators on a fixed graph; remove the events and other models"
        )
    analysis = analyze(scenario)
    if cost not in analysis.costs or analysis.spectrum_G is None:
        raise InputError(
            f"there is no centralized law for the cost {cost!r} on this graph; see `lqmesh analyze`"
        )
    return (
        analysis.costs[cost].optimal_gain or 1.0
    )  # states that agree already make any gain optimal


class Simulation:
    def __init__(
        self, scenario: Scenario, stepper: Stepper, recorder: SimulationRecorder | None
    ) -> None:
        self._scenario, self._stepper, self._recorder = scenario, stepper, recorder
        self._lives, spans = scenario.timeline.lives, scenario.timeline.spans
        self._ages = np.array([(life.first, life.stop) for life in self._lives])
        self._spans = np.array(
            [(s.one, s.other, s.start, s.stop, s.healed) for s in spans], np.int64
        ).reshape(-1, 5)
        self._active = np.zeros(len(spans), bool)
        self._period = self._evictions = 0
        self._agreed_since: int | None = None

    def perform(self, last: int) -> None:
        stepper, recorder, tunings = self._stepper, self._recorder, self._scenario.timeline.tunings
        changes = {*np.unique(self._ages).tolist(), *np.unique(self._spans[:, 2:4]).tolist()}
        changes |= {tuning.period for tuning in tunings}
        for self._period in range(last + 1):
            if self._period in changes:
                self._change(self._period, stepping=self._period < last)
            row = stepper.boundary(self._period, last=self._period == last)
            if stepper.failures:
                stepper.states, row.references[:] = row.states, np.nan
            if recorder:
                recorder.add(row)
            self._judge((row.states - stepper.offsets)[stepper.alive])
            if stepper.failures or not (
                stepper.alive.any() or (self._ages[:, 0] > self._period).any()
            ):
                break
        if recorder:
            for i in np.flatnonzero(stepper.alive).tolist():
                recorder.event(
                    self._period, i, "halted" if stepper.failures else "finished", counts={}
                )
            recorder.conclude()

    def _judge(self, aligned: Any) -> None:
        if not len(aligned) or disagreement(aligned) > self._scenario.run.tolerance:
            self._agreed_since = None
        elif self._agreed_since is None:
            self._agreed_since = self._period

    def _change(self, k: int, stepping: bool) -> None:
        stepper, spans = self._stepper, self._spans
        if self._recorder:
            self._recorder.flush()
        alive = (self._ages[:, 0] <= k) & (k < self._ages[:, 1])
        active = (spans[:, 2] <= k) & (k < spans[:, 3]) & alive[spans[:, :2]].all(axis=1)
        for i in np.flatnonzero(alive != stepper.alive).tolist() if k else ():
            ending = "killed" if self._lives[i].ending == "kill" else "left"
            self._event(k, i, "joined" if alive[i] else ending)
        for span in spans[active != self._active].tolist() if k and stepping else ():
            for own, other in span[:2], span[1::-1]:
                if alive[own]:
                    self._note_link(k, own, other, span)
        for tuning in self._scenario.timeline.tunings:
            if tuning.period == k:
                before = stepper.models[tuning.life].to_plain()
                stepper.tune(tuning.life, tuning.weights)
                self._event(
                    k,
                    tuning.life,
                    "tuned",
                    cause="script",
                    before=before,
                    **describe(stepper.models[tuning.life]),
                )
        self._active = active
        stepper.rewire(alive, spans[active, :2])

    def _note_link(self, k: int, own: int, other: int, span: list[int]) -> None:
        (start, stop, healed), peer = span[2:], self._lives[other]
        if start == k:
            kind, cause = "linked", "healed" if healed else "script"
        elif stop == k or peer.ending == "leave":
            kind, cause = "unlinked", "script" if stop == k else "left"
        else:
            kind, cause = "evicted", "closed"
            self._evictions += 1
        self._event(k, own, kind, peer=peer.id, cause=cause)

    def _event(self, period: int, life: int, kind: str, **detail: Any) -> None:
        if self._recorder:
            self._recorder.event(period, life, kind, **detail)

    def summary(self, startup_s: float, run_s: float) -> Summary:
        stepper, lives = self._stepper, self._lives
        alive = np.flatnonzero(stepper.alive)
        place = np.cumsum(stepper.alive) - 1
        gains = {
            describe(model).get("gain") for model in {stepper.models[i] for i in alive.tolist()}
        }
        edges = place[self._spans[self._active, :2]].tolist()
        ending = FinalStates(
            [lives[i].id for i in alive],
            stepper.states[alive],
            stepper.offsets[alive],
            edges,
            gains,
        )
        counts = {"evictions": self._evictions}
        summary = summarize(
            ending, self._period, counts, self._scenario.run.tolerance, startup_s, run_s
        )
        summary.failures = {lives[i].id: str(failure) for i, failure in stepper.failures.items()}
        if self._agreed_since is not None:
            summary.consensus_time = model_time(self._agreed_since, self._scenario.control.period)
        return summary
