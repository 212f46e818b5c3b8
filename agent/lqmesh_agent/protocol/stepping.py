"""An ordinary boundary: publish the sample, wait for the neighbors', and take the step."""

from collections.abc import Callable
from math import inf, nan
from typing import Any

from lqmesh_agent.clock import StepClock
from lqmesh_agent.dynamics.interface import Dynamics
from lqmesh_agent.errors import PlantFailure
from lqmesh_agent.links.neighborhood import Neighborhood
from lqmesh_agent.messages.actions import Output
from lqmesh_agent.messages.samples import NO_CLOCK
from lqmesh_agent.model import State
from lqmesh_agent.protocol.active_links import ActiveLinks
from lqmesh_agent.protocol.changes import Changes
from lqmesh_agent.protocol.heartbeat import HeartbeatTimer
from lqmesh_agent.protocol.reporter import Reporter

MAX_STEPS_PER_CALL = 256


class Stepping:
    def __init__(
        self,
        dynamics: Dynamics,
        neighborhood: Neighborhood,
        active: ActiveLinks,
        clock: StepClock,
        changes: Changes,
        timer: HeartbeatTimer,
        reporter: Reporter,
        output: Output,
    ) -> None:
        self.unsent = clock.step
        """How many steps came before the agent's first, or had no new message from its law."""
        self._dynamics = dynamics
        self._neighborhood = neighborhood
        self._active = active
        self._clock = clock
        self._changes, self._pacing = changes, changes.pacing
        self._timer, self._stall_s = timer, timer.stall_s
        self._reporter, self._rows = reporter, reporter.rows
        self._frames = output.frames
        layout, me = neighborhood.layout, neighborhood.me
        self._prefix, self._sends = layout.prefix(me), me.sends
        self._vector = me.sends or me.state_size > 1
        self._pack: Callable[..., bytes] = (
            layout.pack_with_message if me.sends else layout.numbers.pack
        )

    def advance(self, now_s: float, may_use_stale: bool = False) -> None:
        """Go as far as the samples and the clock allow.

        Only a tick may use a stale sample. In other calls, the new one may be unread in the socket.
        """
        clock, active, steps = self._clock, self._active, 0
        clock.wake_s = inf
        try:
            while steps < MAX_STEPS_PER_CALL:
                special = self._neighborhood.changed or clock.step >= active.valid_until
                if special and not self._changes.handle(now_s):
                    return
                if not clock.published:
                    if clock.paced and not self._pacing.boundary_reached(now_s):
                        return
                    self._publish(now_s)
                if active.missing or active.barriers:
                    if not clock.paced:
                        return
                    clock.wake_s = clock.published_s + self._pacing.wait_s
                    if not may_use_stale or now_s < clock.wake_s:
                        return
                elif not (active.in_use or clock.paced) and self._changes.idles(now_s):
                    return
                self._take_step()
                steps += 1
            clock.wake_s = now_s
        except PlantFailure as failure:
            self._changes.fail(failure, now_s)

    def _publish(self, now_s: float) -> None:
        clock, in_use, pack = self._clock, self._active.in_use, self._pack
        if now_s - clock.published_s > self._stall_s:
            # Account for our own stall before `published_s` changes, or it would count as the
            # neighbors' silence.
            self._timer.wake(now_s)
        step, dynamics = clock.step, self._dynamics
        sample: Any = dynamics.sample(step, len(in_use))
        if self._sends:
            sample = self._add_message(sample)
        self._rows.put_published(step, dynamics.state, dynamics.extras)
        if not clock.paced or (elapsed_s := clock.elapsed_s(now_s)) is None:
            elapsed_s = NO_CLOCK
        numbers = pack(step, elapsed_s, *sample) if self._vector else pack(step, elapsed_s, sample)
        self._frames.append(self._prefix + numbers)
        clock.recent.append((step, sample))
        clock.published, clock.published_s = True, now_s
        for link in in_use:
            if step not in link.buffer.samples:
                self._active.missing.add(link)

    def _add_message(self, sample: State) -> State:
        dynamics = self._dynamics
        listeners = dynamics.count_listeners(self._active.foreseen())
        sample, message = dynamics.send(sample, listeners)
        self._reporter.law(self._clock.step, dynamics.logs, listeners, message)
        self.unsent += message is None
        return sample

    def _take_step(self) -> None:
        clock, dynamics, active = self._clock, self._dynamics, self._active
        step, state, samples = clock.step, dynamics.state, []
        if clock.paced:
            for link in active.in_use:
                if step not in link.buffer.samples:
                    dynamics.note(step, "late", {"peer": link.peer.name})
            reference = dynamics.advance(*self._pacing.newest_samples())
            late_s = self._pacing.lateness_s()
        else:
            for link in active.in_use:
                samples.append(link.buffer.samples[step])
            reference, late_s = dynamics.advance(samples, active.contacts), nan
        if dynamics.logs:
            self._reporter.law(step, dynamics.logs)
        if self._sends:
            active.note_step()
        if self._rows.add(step, state, reference, late_s, dynamics.extras):
            self._reporter.flush()
        clock.step, clock.published = step + 1, False
