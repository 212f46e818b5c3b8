"""Recompute every recorded step from the samples that its agent really used."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lqmesh.recording.motion import motion
from lqmesh.recording.reader import WINDOW_VALUES, Recording
from lqmesh.recording.window import Window
from lqmesh.results.closest import safe_distance
from lqmesh.results.gaps import Gap, find_gaps, in_words
from lqmesh.results.references import (
    BuiltInReferences,
    LawMessages,
    Stale,
    heard_samples,
)
from lqmesh.results.replay import Replay
from lqmesh.util.wording import short_name
from lqmesh_agent.arrays import Floats
from lqmesh_agent.control.paths import on_path, turned

TOLERANCE = 1e-10
"""The largest residual that passes, for states up to 1; it grows with larger ones."""
SOLVER_TOLERANCE = 1e-6
"""The same for clipped linear plants in format 1, whose agents moved by an ODE solver."""


class Failure(NamedTuple):
    step: int
    rank: int
    """Within a step, a wrong state comes before the averages that it spoils."""
    agent: str
    what: str
    residual: float


@dataclass
class Verification:
    ok: bool = True
    steps: int = 0
    """How many steps were recomputed in full."""
    unchecked_steps: int = 0
    """Steps that rest on missing rows, on a real plant, or on a user's law that was not loaded."""
    largest_residual: float = 0.0
    failure: dict[str, str | int | float] | None = None
    gaps: list[Gap] = field(default_factory=list)
    recording_complete: bool = False

    def in_words(self) -> list[tuple[str, str]]:
        if self.failure:
            text = "agent {agent}, period {period}: {what}" + " (off by {residual:.3g})" * bool(
                self.failure["residual"]
            )
            return [("verified", "no"), ("first failure", text.format_map(self.failure))]
        if not self.ok:
            return [("verified", "no, the recording holds no step")]
        verdict = "in part" if self.unchecked_steps or self.gaps else "yes"
        lines = [
            ("verified", f"{verdict}, {self.steps:,} steps"),
            ("largest residual", f"{self.largest_residual:.3g}"),
        ]
        if self.unchecked_steps:
            causes = "missing rows, a real plant, or a user's law (see --load-laws)"
            lines.append(("not checked in full", f"{self.unchecked_steps:,} steps, for {causes}"))
        return lines + [("gap", gap) for gap in in_words(self.gaps) or ["none"]]


def verify(recording: Recording, *, load_laws: bool = False) -> Verification:
    """With `load_laws`, run the user's laws that the recording names, to check their steps too."""
    verifier = _Verifier(recording, load_laws)
    extent = recording.extent()
    span = max(1, WINDOW_VALUES // (8 * max(1, len(recording.agents())) * recording.state_size))
    with np.errstate(all="ignore"):
        for start in extent[::span]:
            verifier.check(start, min(start + span, extent.stop))
            if verifier.failures:
                break
    return verifier.conclude()


class _Verifier:
    def __init__(self, recording: Recording, load_laws: bool) -> None:
        self.failures: list[Failure] = []
        self._recording, self._load_laws = recording, load_laws
        self._result = Verification(gaps=find_gaps(recording))
        after_gaps = {(gap.agent, gap.last_period + 1) for gap in self._result.gaps}
        self._built_in = BuiltInReferences(recording.state_size, after_gaps)
        replays = load_laws or safe_distance(recording)
        self._replay = Replay(recording, after_gaps, load_laws) if replays else None
        models = (agent.about["model"] for agent in recording.agents())
        solved = recording.version == 1 and any({"A", "input_limit"} <= set(m) for m in models)
        self._tolerance = SOLVER_TOLERANCE if solved else TOLERANCE
        self._events = recording.events()
        self._skips = {
            (e.agent, e.period, e.detail["to"]) for e in self._events if e.kind == "skipped"
        }
        self._last: dict[int, tuple[int, Floats]] = {}
        """For each agent: the step after its latest row, and the state that was due there."""

    def check(self, start: int, stop: int) -> None:
        stale = self._recording.stale(start, stop)
        oldest = min((used for *_, used in stale if used is not None), default=start)
        window = self._recording.window(min(start, oldest), stop)
        if not window.agents:
            return
        fresh = (window.steps >= start)[:, None]
        stepped = fresh & ~np.isnan(window.references[..., 0])
        replay = self._replay
        references = self._references(window, stale, start, replay)
        ends = motion(window, np.array([window.context.period]))[0][:, :, 0]
        for group in window.groups:
            model = group.model
            place = group.rows, group.columns
            if model.driver or (model.is_opaque and not model.waypoints):
                ends[place] = group.of(replay.ends) if replay and not model.driver else np.nan
            elif replay and model.law_form == "control":
                # The recorded input must explain the motion, and be the one that the law gives.
                replayed = np.full_like(ends, np.nan)
                replayed[place] = group.of(replay.ends)
                self._compare(
                    window, ends, replayed, 0, "its input does not follow from its samples", rank=1
                )
        following = np.where(stepped[..., None], window.next_states, np.nan)
        self._compare(
            window, following, ends, 1, "its state does not follow from the period before"
        )
        recorded = np.where(stepped[..., None], window.references, np.nan)
        self._compare(
            window,
            recorded,
            references,
            0,
            "its reference does not follow from its samples",
            rank=1,
        )
        self._check_headings(window, ends)
        self._check_first_states(window)
        self._check_continuity(window, fresh, ends)
        complete = int((stepped & ~np.isnan((references + ends)[..., 0])).sum())
        self._result.steps += complete
        self._result.unchecked_steps += int(stepped.sum()) - complete

    def _references(
        self, window: Window, stale: Stale, start: int, replay: Replay | None
    ) -> Floats:
        """Return what each agent should have tracked."""
        references, degrees = np.full_like(window.states, np.nan), window.extra("degree")
        messages = LawMessages(self._recording, window)
        if replay:
            replay.begin(window, messages)
        for heard in heard_samples(window, degrees, messages, stale, start):
            references[heard.rows] = self._built_in.of(window, degrees, heard)
            if replay:
                replay.advance(heard)
        for step, agent, what in replay.mismatches if replay else ():
            self.failures.append(Failure(step, 1, agent, what, 0.0))
        for group in window.groups:
            place = group.rows, group.columns
            if group.model.observed:
                references[place] = group.of(window.states)
            elif group.model.waypoints:
                ends_s = (window.steps[group.rows, None] + 1.0) * window.context.period
                references[place] = on_path(group.model, ends_s)
            elif group.model.has_own_law or group.model.safe_distance:
                references[place] = group.of(replay.references) if replay else np.nan
        return references

    def _compare(
        self, window: Window, found: Floats, expected: Floats, later: int, what: str, rank: int = 0
    ) -> None:
        residuals = np.nan_to_num(np.abs(found - expected).max(axis=-1), posinf=np.inf)
        scale = np.fmax(1, np.fmax(np.abs(window.states), np.abs(expected)).max(axis=-1))
        self._result.largest_residual = max(self._result.largest_residual, float(residuals.max()))
        for row, column in np.argwhere(residuals > self._tolerance * scale)[:1]:
            step, agent = window.first_step + int(row) + later, window.agents[column].id
            self.failures.append(Failure(step, rank, agent, what, float(residuals[row, column])))

    def _check_first_states(self, window: Window) -> None:
        tables = self._recording.meta("scenario") if window.first_step == 0 else None
        if tables is None:
            return
        given = dict(zip(tables["graph"]["nodes"], tables["states"]["values"], strict=True))
        given |= {e["spawn"]: e["state"] for e in tables["events"] if "spawn" in e and not e["at"]}
        expected = np.full_like(window.states, np.nan)
        holders = defaultdict(list)
        for column, agent in enumerate(window.agents):
            if "driver" not in agent.about["model"] and agent.id in given:
                distance = np.abs(window.states[0, column] - given[agent.id]).max()
                holders[agent.id].append((np.nan_to_num(distance, nan=np.inf), column))
        # A later holder of an id begins at period 0 too if it is started alone, with any state.
        for name, own in holders.items():
            expected[0, min(own)[1]] = given[name]
        self._compare(
            window, window.states, expected, 0, "its first state is not the scenario's", rank=0
        )

    def _check_headings(self, window: Window, ends: Floats) -> None:
        recorded = window.extra("heading")
        for group in window.groups:
            if group.model.kind == "unicycle" and not group.model.is_opaque:
                found, expected = np.full((2, *recorded.shape, 1), np.nan)
                moved = group.of(ends) - group.of(window.states)
                after = turned(group.of(recorded), moved, group.model.look_ahead)
                expected[group.rows, group.columns, 0], found[:-1, :, 0] = after, recorded[1:]
                self._compare(window, found, expected, 1, "its heading does not follow")

    def _check_continuity(self, window: Window, fresh: np.ndarray, ends: Floats) -> None:
        """Look at each break in an agent's rows: a skip must keep the state."""
        present = fresh & ~np.isnan(window.states[..., 0])
        edges = np.diff(np.pad(present, ((1, 1), (0, 0))).astype(np.int8), axis=0).T
        for (column, first), (_, stop) in zip(
            np.argwhere(edges > 0), np.argwhere(edges < 0), strict=True
        ):
            agent, step = window.agents[column], window.first_step + int(first)
            due, state = self._last.get(agent.incarnation, (step, np.nan))
            if (agent.id, due, step) in self._skips:
                residual = float(np.abs(window.states[first, column] - state).max())
                leads = "waypoints" in agent.about["model"]
                if residual > self._tolerance * max(1, np.abs(state).max()) and not leads:
                    self.failures.append(
                        Failure(step, 0, agent.id, "its state changed in a skip", residual)
                    )
            elif due < step and agent.id not in {gap.agent for gap in self._result.gaps}:
                self._result.gaps.append(Gap(agent.id, due, step - 1, "its rows hold no numbers"))
            self._last[agent.incarnation] = (
                window.first_step + int(stop),
                ends[stop - 1, column].copy(),
            )

    def conclude(self) -> Verification:
        result = self._result
        if self.failures:
            step, _, agent, what, residual = min(self.failures)
            law = next(
                a.about["model"].get("law", "") for a in self._recording.agents() if a.id == agent
            )
            if self._load_laws and ":" in law:
                what += f"; if the recording is as it was written, its law {short_name(law)} does not repeat"
            result.failure = {"agent": agent, "period": step, "what": what, "residual": residual}
        result.ok = not self.failures and result.steps + result.unchecked_steps > 0
        result.recording_complete = not result.gaps and bool(self._recording.extent())
        return result
