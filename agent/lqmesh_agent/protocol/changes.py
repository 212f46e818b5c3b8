"""A boundary at which something changes: the links, the weights, or the agent's joining or end."""

from collections import deque
from typing import Any

from lqmesh_agent.clock import StepClock
from lqmesh_agent.config import NEVER, AgentConfig, ScriptedEvent
from lqmesh_agent.dynamics.interface import Diverged, Dynamics
from lqmesh_agent.errors import PlantFailure
from lqmesh_agent.events import ENDINGS, is_normal_end
from lqmesh_agent.links.handshake import Handshake
from lqmesh_agent.links.neighborhood import Neighborhood
from lqmesh_agent.messages.actions import Exit, Output
from lqmesh_agent.protocol.active_links import ActiveLinks
from lqmesh_agent.protocol.departure import Departure
from lqmesh_agent.protocol.heartbeat import HeartbeatTimer
from lqmesh_agent.protocol.pacing import Pacing
from lqmesh_agent.protocol.reporter import Reporter
from lqmesh_agent.protocol.skipping import Skipping


class Changes:
    def __init__(
        self,
        config: AgentConfig,
        dynamics: Dynamics,
        neighborhood: Neighborhood,
        handshake: Handshake,
        active: ActiveLinks,
        clock: StepClock,
        timer: HeartbeatTimer,
        reporter: Reporter,
        output: Output,
    ) -> None:
        self.begun = self.done = False
        self.ending: Exit | None = None
        self.tuned_step = 0
        self._timing = timing = config.timing
        self._has_safety = config.model.safe_distance > 0
        self._events = deque(sorted(config.events, key=lambda event: event.step))
        self.skipping = Skipping(timing, neighborhood, active, clock, reporter, self._events)
        self.pacing = Pacing(timing, clock, active, self.skipping, reporter)
        self._dynamics = dynamics
        self._neighborhood = neighborhood
        self._handshake = handshake
        self._active = active
        self._clock = clock
        self._timer = timer
        self._reporter = reporter
        self._output = output
        self._departure: Departure | None = None

    def handle(self, now_s: float) -> bool:
        """Review the links, do what precedes this boundary's sample, and say whether to go on."""
        active, timer = self._active, self._timer
        timer.wake(now_s)
        if self._handshake.heard_halt:
            self.halt(now_s)
        if timer.gated and (self._clock.origin_s is not None or timer.holds_up_neighbors(now_s)):
            self.open_gate(now_s)  # a neighbor has begun
        active.review(now_s, stepping=not (timer.gated or self._departure))
        if self._departure:
            self._exit_when_released(self._departure, now_s)
        elif self._clock.published or self._enter_boundary(now_s):
            active.valid_until = min([active.valid_until, *(e.step for e in self._events)])
            return True
        active.valid_until = 0
        return False

    def idles(self, now_s: float) -> bool:
        """Slow a lone lockstep agent, which would leave any later neighbor far behind."""
        clock, timing = self._clock, self._timing
        if self.ending or max(self._active.starts(), default=0) > clock.step:
            return False
        losses_s = (link.liveness.lost_s for link in self._neighborhood.links.values())
        may_return = any(s is not None and now_s < s + timing.patience_s for s in losses_s)
        scripted = self._events or clock.stop_step < NEVER or self._active.awaits_script()
        self._clock.wake_s = clock.published_s + timing.heartbeat_s
        return now_s < self._clock.wake_s and (may_return or not scripted)

    def leave(self, ending: Exit) -> None:
        self.ending = ending
        self._clock.stop_step, self._active.valid_until = self._clock.first_unpublished, 0

    def fail(self, failure: PlantFailure, now_s: float) -> None:
        ending = "diverged" if isinstance(failure, Diverged) else "failed"
        self._depart(Exit(ending, str(failure)), now_s)

    def halt(self, now_s: float) -> None:
        """End at once, and have the neighbors end too: the whole run is over."""
        if self._departure is None:
            self._depart(Exit("halted"), now_s)

    def tune(self, weights: dict[str, Any], cause: str) -> None:
        """Take new cost weights from the next step on. Raise InputError if they have no gain."""
        before = self._dynamics.describe()
        self._reporter.flush()
        self._dynamics.tune(weights)
        self.tuned_step = self._clock.step
        detail = {"before": before["model"], **self._dynamics.describe()}
        self._reporter.event(self._clock.step, "tuned", cause=cause, **detail)

    def open_gate(self, now_s: float) -> None:
        self._timer.open_gate(now_s)
        self._active.valid_until = 0

    def _enter_boundary(self, now_s: float) -> bool:
        """Join, apply a scripted event or depart, and say whether to publish."""
        refusal, links = self._handshake.refusal, self._neighborhood.links.values()
        if refusal and not (self.begun or self.ending or any(x.peer.hello for x in links)):
            self.ending = Exit("refused", refusal)
        if self.ending is None and not self._may_step(now_s):
            return False
        step = self._clock.step
        if self.ending is None and not self.begun:
            self.begun = True
            self._reporter.begin(step)
        if self.ending is None and self._events and self._events[0].step <= step:
            event = self._events.popleft()
            if event.action not in ("kill", "leave"):
                self._apply_event(event, now_s)
                return False
            self.ending = Exit("killed" if event.action == "kill" else "left")
        if self.ending or step >= self._clock.stop_step:
            self._depart(self.ending or Exit("finished"), now_s)
        return self._departure is None

    def _apply_event(self, event: ScriptedEvent, now_s: float) -> None:
        self._clock.wake_s = now_s
        if event.action == "tune":
            self.tune(event.weights, "script")
        else:
            self._reporter.event(
                self._clock.step, event.action, seconds=event.duration_s, cause="script"
            )
            self._output.actions.append(event)

    def _may_step(self, now_s: float) -> bool:
        clock, active = self._clock, self._active
        if self._timer.gated:
            return False
        starts = active.starts()
        if not self.begun and starts and clock.origin_s is not None:
            # The clock runs, so absent neighbors can no longer be waited for.
            self._neighborhood.stop_waiting(now_s + self._timing.heartbeat_s)
        elif not self.begun and active.barriers:
            return False
        # A lone agent skips to where its new neighbors are, unless a scripted link starts later.
        free = not (active.barriers or active.awaits_script() or (clock.paced and self.begun))
        skipped = free and starts and self.skipping.skip_to(min(starts))
        if skipped or (not clock.paced and self.skipping.merge(now_s)):
            self._clock.wake_s = now_s
            return False
        if clock.paced and clock.origin_s is None:
            if self._neighborhood.ready:
                self._clock.wake_s = self.pacing.start_clock(self._neighborhood, now_s)
            if clock.origin_s is None:
                return False
        return not clock.paced or self.pacing.boundary_reached(now_s)

    def _depart(self, ending: Exit, now_s: float) -> None:
        clock, dynamics, patience_s = self._clock, self._dynamics, self._timing.patience_s
        self.ending, clock.stop_step = ending, clock.step
        self._active.missing.clear()
        self._active.valid_until = 0
        if self.begun and not clock.published and is_normal_end(ending.ending):
            dynamics.sample(clock.step, len(self._active.in_use))
            self._reporter.rows.put_published(clock.step, dynamics.state, dynamics.extras)
        # If this step's sample was sent, every lockstep neighbor must use it, or runs would differ.
        until = (
            clock.first_unpublished if ending.ending == "failed" and not clock.paced else clock.step
        )
        scheduled = [link for link in self._active.in_use if link.life.scheduled(until)]
        self._neighborhood.name_replacements(scheduled, now_s)
        # An agent that has failed is still in the others' way.
        stays = self._has_safety and ending.ending == "failed"
        farewell = "stopped" if stays else ENDINGS[ending.ending].farewell
        self._departure = Departure(ending, farewell, until, self._neighborhood, patience_s, now_s)
        self._exit_when_released(self._departure, now_s)

    def _exit_when_released(self, departure: Departure, now_s: float) -> None:
        self._active.barriers, self._clock.wake_s = departure.awaited(), departure.deadline_s
        if self.done or (self._active.barriers and now_s < departure.deadline_s):
            return
        self.done = True
        ending, cause = departure.exit
        self._reporter.end(self._clock.step, ending, quiet=is_normal_end(ending), cause=cause)
        self._output.actions.append(departure.exit)
