"""A real plant: an inner feedback loop on its own thread, and a watchdog over it."""

import threading
from collections.abc import Callable
from dataclasses import replace
from time import monotonic
from typing import Any

import numpy as np

from lqmesh_agent.arrays import Floats
from lqmesh_agent.config import DRIVER_START_S, AgentConfig
from lqmesh_agent.control.closed_loop import closed_loop_of
from lqmesh_agent.dynamics.controlled import ControlledDynamics
from lqmesh_agent.errors import InputError, PlantFailure
from lqmesh_agent.log import log
from lqmesh_agent.model import Model, State
from lqmesh_agent.plugins import loader
from lqmesh_agent.plugins.calls import as_numbers, explain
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

    def _set_model(self, model: Model) -> None:
        super()._set_model(model)
        self._loop = None if model.has_inner_law else closed_loop_of(model)

    def feed(self, measured: Any) -> Floats | None:
        """Take a measurement, and return the input for it once there is a reference."""
        self._latest = x = as_numbers(measured, len(self.x), "the state")
        self._fed_s, tracked, loop = monotonic(), self._tracked, self._loop
        if tracked is None:
            return None
        if loop is None:
            # The next tick may come late, so a guarded input must be safe for a whole period.
            return np.array(self._inner_input(x, tracked[0].tolist(), self._period))
        after_s = np.array([(self._fed_s - tracked[1]) * self._speed])
        return loop.input(np.array(x), loop.reference_after(tracked[0], after_s)[0])

    def sample(self, step: int, degree: int) -> State:
        self._sampled_s = self._fed_s
        self.set_state(self._latest)
        return super().sample(step, degree)

    def follow(self, reference: list[float]) -> list[float]:
        model, x, target = self.model, self.x, np.array(reference)
        if not model.observed:
            if loop := self._loop:  # a second call would upset an inner law that has a memory
                # A leader's reference is where its path will be at the end of the period.
                back_s = np.array([-self._period * bool(model.waypoints)])
                target = loop.reference_after(target, back_s)[0]
                self._set_extras(loop.input(np.array(x), target).tolist())
            self._tracked = target, self._sampled_s
        self.set_state(self._latest)
        return x if model.law_form == "control" else reference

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
        self._thread = _background(self._run)
        if not self._started.wait(DRIVER_START_S):
            self._failure = f"its plant gave no first state within {DRIVER_START_S:g} s"
        if self._failure:
            self.close()
            raise InputError(self._failure)
        self.set_state(self._latest)
        if path := self.model.waypoints:
            # The scenario's state is only a placeholder, and the plant must not be driven there.
            first = (path[0][0], *self.x)
            self._set_model(replace(self.model, waypoints=(first, *path[1:])))

    def close(self) -> None:
        if self._stopping.is_set():
            return
        self._stopping.set()
        timeout_s = self.model.timeout
        self._thread.join(max(0.0, self._fed_s + timeout_s - monotonic()))
        if self._thread.is_alive():  # the thread is stuck in the driver, and cannot stop the plant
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
