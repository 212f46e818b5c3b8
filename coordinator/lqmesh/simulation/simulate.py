"""Play a scenario's timeline, step by step."""

import gc
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from time import monotonic
from typing import Any

import numpy as np

from lqmesh.recording import writer
from lqmesh.results.closest import ClosestApproach
from lqmesh.results.goal import Agents, Goal, check_goal
from lqmesh.results.summary import FinalStates, Summary, add_goal, consult_recording, summarize
from lqmesh.scenario.scenario import Scenario
from lqmesh.scenario.timeline import Change
from lqmesh.simulation.recorder import SimulationRecorder
from lqmesh.simulation.stepper import CentralizedStepper, Stepper
from lqmesh.theory.analysis import analyze
from lqmesh.util.wording import model_time
from lqmesh_agent.arrays import Floats
from lqmesh_agent.control.laws import describe
from lqmesh_agent.dynamics.interface import Diverged
from lqmesh_agent.errors import InputError, RunError

OBJECTS_PER_COLLECTION = 200_000


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Collect garbage less often: among 10,000 agents' objects, it takes a fifth of the time."""
    with ExitStack() as stack:
        # A simulation in another thread may have raised the threshold, and will restore it.
        if 0 < (usual := gc.get_threshold()[0]) < OBJECTS_PER_COLLECTION:
            gc.set_threshold(OBJECTS_PER_COLLECTION)
            stack.callback(gc.set_threshold, usual)
        yield


@_rare_collections()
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
    check_goal(scenario)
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
        self._step = self._evictions = self._messages = 0
        self._consensus = Goal("consensus", scenario.run.tolerance, scenario.control.period)
        self._goal = self._consensus if scenario.goal == "consensus" else Goal.of(scenario)
        self._distances: list[tuple[int, float]] = []
        self._closest = ClosestApproach([life.id for life in scenario.timeline.lives])
        self._removed: dict[int, int] = {}
        """For each life that has failed, the first step without it."""

    def run(self, last: int) -> None:
        stepper, recorder, timeline = self._stepper, self._recorder, self._scenario.timeline
        changes, last_birth = timeline.changes(last), max(life.first for life in timeline.lives)
        coming: Change | None = next(changes)
        for self._step in range(last + 1):
            if coming and coming.step == self._step:
                self._apply(coming)
                coming = next(changes, None)
            self._remove_failed()
            stepper.send(self._step, last=self._step == last)
            self._remove_failed()
            rows = stepper.boundary(self._step, last=self._step == last)
            self._messages += int(stepper.alive.sum()) * (self._step < last)
            if diverged := any(
                isinstance(own, Diverged) for own in stepper.outcomes.failures.values()
            ):
                stepper.states, rows.references[:] = rows.states, np.nan
            self._judge(rows.states[None, stepper.alive])
            if self._scenario.safety:
                self._measure_distances(rows.states)
            if recorder:
                recorder.add(rows)
            if diverged or not (self._agents.ids or last_birth > self._step):
                break
        if recorder:
            for i in np.flatnonzero(stepper.alive).tolist():
                self._event(i, "halted" if diverged else "finished", counts={})
            recorder.conclude(self._removed, self._goal.verdict(), self._distances)

    def _judge(self, states: Floats) -> None:
        self._consensus.advance(self._step, self._agents, states)
        if self._goal is not self._consensus:
            [distance] = self._goal.advance(self._step, self._agents, states).tolist()
            self._distances += [(self._step, distance)] * bool(self._recorder)

    def _measure_distances(self, starts: Floats) -> None:
        gone = [
            life.stop <= self._step
            and (life.ending == "leave" or not life.stop)
            and i not in self._removed
            for i, life in enumerate(self._scenario.timeline.lives)
        ]
        starts = np.where(np.array(gone)[:, None], np.nan, starts)
        self._closest.advance(self._step, starts[None], self._stepper.states[None])

    def _remove_failed(self) -> None:
        """End the agents that have failed since the last call. Their neighbors go on."""
        stepper, lives = self._stepper, self._scenario.timeline.lives
        if not (failed := sorted(stepper.outcomes.failures.keys() - self._removed.keys())):
            return
        events: list[tuple[int, str, dict[str, Any]]] = []
        for i in (i for i in failed if stepper.alive[i]):
            self._event(i, "failed", cause=str(stepper.outcomes.failures[i]), counts={})
            left = {"peer": lives[i].id, "cause": "stopped" if self._scenario.safety else "left"}
            events += [(c.incarnation - 1, "unlinked", left) for c in stepper.links.contacts(i)]
        self._removed |= dict.fromkeys(failed, self._step)
        earlier = self._change.events if self._change.step == self._step else []
        self._apply(self._change._replace(step=self._step, tunings=[], events=events), earlier)

    def _apply(self, change: Change, recorded: Iterable[Any] = ()) -> None:
        """`recorded` has the events of this step that an earlier call has applied."""
        stepper, lives = self._stepper, self._scenario.timeline.lives
        self._change = change = change.without(self._removed) if self._removed else change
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
        stepper.rewire(change._replace(events=[*recorded, *change.events]))
        alive = np.flatnonzero(change.alive).tolist()
        leaders = np.array([bool(stepper.models[i].waypoints) for i in alive], bool)
        self._agents = Agents([lives[i].id for i in alive], stepper.offsets[alive], leaders)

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
            (np.cumsum(stepper.alive) - 1)[stepper.links.linked_pairs(stepper.states)],
            {describe(model).get("gain") for model in {stepper.models[i] for i in alive}},
            self._agents.leaders,
        )
        counts = {"evictions": self._evictions}
        summary = summarize(final, self._step, counts, scenario.run.tolerance, startup_s, run_s)
        summary.failures = {
            lives[i].id: str(failure) for i, failure in stepper.outcomes.failures.items()
        }
        summary.messages, period = (
            self._messages - stepper.outcomes.silences,
            scenario.control.period,
        )
        add_goal(summary, self._goal, final, scenario.run.tolerance, stepper.individuals.blocked)
        summary.closest = self._closest.distance
        if self._consensus.since is not None:
            summary.consensus_time = model_time(self._consensus.since, period)
        if self._goal.since is not None:
            summary.goal["time"] = model_time(self._goal.since, period)
        return summary
