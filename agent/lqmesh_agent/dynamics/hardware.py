"""A real plant: an inner feedback loop on its own thread, and a watchdog over it."""

import threading
from collections.abc import Callable
from dataclasses import replace
from time import monotonic
from typing import Any

import numpy as np

from lqmesh_agent.arrays import Floats, plain
from lqmesh_agent.config import DRIVER_START_S, AgentConfig
from lqmesh_agent.control.hearing import Contact
from lqmesh_agent.dynamics.controlled import ControlledDynamics
from lqmesh_agent.errors import InputError, PlantFailure
from lqmesh_agent.log import log
from lqmesh_agent.model import State
from lqmesh_agent.plugins import loader
from lqmesh_agent.plugins.calls import as_vector, explain
from lqmesh_agent.plugins.interfaces import Plant


class MeasuredDynamics(ControlledDynamics):
    """An agent whose state is measured, not computed. Whoever measures calls `feed`."""

    def __init__(self, config: AgentConfig) -> None:
        super().__init__(config)
        self.watch_s = config.model.timeout / 10
        self._latest = self.x
        self._speed = config.timing.speed or 1.0
        self._tracked: tuple[Floats, float] | None = None
        """The reference, and the wall time at which it holds."""
        self._fed_s = monotonic()
        self._failure: str | None = None

    def feed(self, measured: Any) -> Floats | None:
        """Take a measurement, and return the input for it once there is a reference."""
        self._latest = x = as_vector(measured, len(self.x), "the state")
        self._fed_s, tracked = monotonic(), self._tracked
        if tracked is None:
            return None
        reference = self._moved(tracked[0], (self._fed_s - tracked[1]) * self._speed)
        # The next tick may come late, so a guarded input must be safe for a whole period.
        return self._input_at(x, reference, self._period)

    def _moved(self, reference: Floats, after_s: float) -> Floats:
        if self.model.has_inner_law:
            return reference
        moved: Floats = self._law.loop.reference_after(reference, np.array([after_s]))[0]
        return moved

    def sample(self, step: int, degree: int) -> State:
        self._sampled_s = self._fed_s
        self.set_state(self._latest)
        return super().sample(step, degree)

    def advance(self, samples: list[Any], contacts: list[Contact]) -> State:
        reference = self._reference(samples, contacts)
        if not self.model.observed:
            # A leader's reference is where its path will be at the end of the period.
            target = self._moved(
                self._target(reference), -self._period * bool(self.model.waypoints)
            )
            self._tracked = target, self._sampled_s
            if not self.model.has_inner_law:  # a second call would upset a law that has a memory
                self._set_extras(self._law.input(self.x, target))
        self.set_state(self._latest)
        return plain(reference)

    def failure(self, now_s: float) -> str | None:
        timeout_s = self.model.timeout
        if self._failure is None and now_s > self._fed_s + timeout_s:
            self._failure = f"its plant hangs: no state has come for {timeout_s:g} s"
        return self._failure

    def reset_watchdog(self, now_s: float) -> None:
        self._fed_s = max(self._fed_s, now_s)


class HardwareDynamics(MeasuredDynamics):
    def __init__(self, config: AgentConfig) -> None:
        super().__init__(config)
        self._tick_s = 1 / (config.model.rate * (config.timing.speed or 1.0))
        self._plant: Plant | None = None
        self._started, self._stopping = threading.Event(), threading.Event()
        self._loop = _background(self._run)
        if not self._started.wait(DRIVER_START_S):
            self._failure = f"its plant gave no first state within {DRIVER_START_S:g} s"
        if self._failure:
            self.close()
            raise InputError(self._failure)
        self.set_state(self._latest)
        if path := self.model.waypoints:
            # The scenario's state is only a placeholder, and the plant must not be driven there.
            first = (path[0][0], *self.x.tolist())
            self._law.set_model(replace(self.model, waypoints=(first, *path[1:])))
            self.model = self._law.model

    def close(self) -> None:
        if self._stopping.is_set():
            return
        self._stopping.set()
        timeout_s = self.model.timeout
        self._loop.join(max(0.0, self._fed_s + timeout_s - monotonic()))
        if self._loop.is_alive():  # the thread is stuck in the driver, and cannot stop the plant
            _background(self._stop_plant).join(timeout_s)

    def _run(self) -> None:
        """Make every call to the driver from this one thread, as most drivers expect."""
        model = self.model
        try:
            plant = loader.load(str(model.driver), "plant", model.driver_options)
            methods = ["read"] if model.observed else ["read", "apply", "stop"]
            loader.require(plant, "plant", str(model.driver), *methods)
            self._plant, next_s = plant, monotonic()
            while not self._stopping.wait(max(0.0, next_s - monotonic())):
                u = self.feed(plant.read())
                self._started.set()
                if u is not None and not self._stopping.is_set():
                    plant.apply(u)
                next_s = max(next_s + self._tick_s, monotonic())
        except (InputError, PlantFailure) as error:
            self._failure = str(error)
        except BaseException as error:
            self._failure = f"its plant failed with {explain(error)}"
        finally:
            self._started.set()
            self._stop_plant()

    def _stop_plant(self) -> None:
        try:
            if self._plant is not None and not self.model.observed:
                self._plant.stop()
        except Exception as error:
            log(f"warning: the plant's stop() raised {explain(error)}")


def _background(job: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=job, daemon=True)
    thread.start()
    return thread
