"""The law stage: an agent's message, the reference that it takes, and its input until the next."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lqmesh_agent.arrays import Floats
from lqmesh_agent.config import AgentConfig
from lqmesh_agent.control import averaging
from lqmesh_agent.control.channel import stream
from lqmesh_agent.control.closed_loop import ClosedLoop, closed_loop_of, limited
from lqmesh_agent.control.hearing import Heard, require_size
from lqmesh_agent.errors import InputError, PlantFailure
from lqmesh_agent.messages.wire import MAX_STATE_SIZE
from lqmesh_agent.model import DIFFUSIVE, Model
from lqmesh_agent.plugins import calls, loader
from lqmesh_agent.plugins.interfaces import Now

MAX_LOGGED_NAMES = 64
_COLUMNS = re.compile(r"period|time|agent|heading|ids|events|([xau]|message)\d*")


class Boundary(NamedTuple):
    """What a law knows at one boundary."""

    step: int
    state: Floats
    x: Floats
    """The state less its offset, as the samples are."""
    heard: Heard
    degree: int
    """The degree that this agent has published."""


class BuiltInLaw:
    """The paper's tracker of the average, or the diffusive law, whose reference is the pull."""

    loop: ClosedLoop

    def __init__(self, model: Model) -> None:
        self.logs: dict[str, float] = {}
        self.set_model(model)

    def set_model(self, model: Model) -> None:
        self.loop, self.model = closed_loop_of(model), model

    def reference(self, now: Boundary) -> Floats:
        heard = require_size(now.heard, len(now.x))
        shares = averaging.sample_weights(self.model, heard.weights, now.degree, heard.degrees)
        pull = np.array(averaging.pull(now.x.tolist(), heard.messages, shares))
        return pull if self.model.law == DIFFUSIVE else now.state + pull

    def input(self, state: Floats, reference: Floats) -> Floats:
        return self.loop.input(state, reference)


class UserLaw(BuiltInLaw):
    """A class or a function of the user's, in any of its three forms."""

    def __init__(self, config: AgentConfig) -> None:
        model, size = config.model, len(config.state)
        self._methods = methods = _methods_of(model)
        form: Any = next(name for name in ("hold", "reference", "control") if name in methods)
        self._id, self._period = config.id, config.timing.period
        self._offset = np.array(model.offset or (0.0,) * size)
        self._random = np.random.default_rng(
            stream(config.channel.seed if config.channel else 0, config.id)
        )
        self._logged: set[str] = set()
        self._message_size = size
        form = (
            "reference" if model.waypoints and form == "control" else form
        )  # a leader tracks its path
        super().__init__(replace(model, law_form=form, sends="send" in methods))

    def set_model(self, model: Model) -> None:
        if model.has_inner_law:
            self.model = model
        else:
            super().set_model(model)

    def send(self, now: Boundary) -> list[float] | None:
        message = self._call("send", now.heard, self._now(now))
        if message is None:
            return None
        numbers: list[float] = self._checked("send", message, None).tolist()
        if len(numbers) > MAX_STATE_SIZE:
            raise self._fault("send", f"a message holds {MAX_STATE_SIZE} numbers at most")
        self._message_size = len(numbers)
        return numbers

    def reference(self, now: Boundary) -> Floats:
        """Under `control`, the input stands for the reference."""
        form, size = self.model.law_form, len(now.x)
        if form == "hold":
            # Sorted, so that the order in which links came up cannot reach the law.
            neighbors = np.array(sorted(require_size(now.heard, size).messages), float)
            return self._checked(
                form, self._call(form, None, now.x, neighbors.reshape(-1, size)), size
            )
        result = self._call(form, now.heard, self._now(now))
        if form == "control":
            return self._checked(form, result, self.model.input_size(size))
        reference: Floats = self._checked(form, result, size) + self._offset
        return reference

    def input(self, state: Floats, reference: Floats) -> Floats:
        if not self.model.has_inner_law:
            return super().input(state, reference)
        demand = self._call("input", None, state - self._offset, reference.copy())
        return limited(
            self.model, self._checked("input", demand, self.model.input_size(len(state)))
        )

    def _now(self, now: Boundary) -> Now:
        step, heard, messages, weights, ages = now.step, now.heard, {}, {}, {}
        for i in sorted(range(len(heard.ids)), key=heard.ids.__getitem__):
            name = heard.ids[i]
            messages[name], weights[name] = np.array(heard.messages[i]), heard.weights[i]
            ages[name] = step - heard.sent_steps[i]
        return Now(
            *(self._id, step, step * self._period, self._period, now.x, self._offset.copy()),
            *(messages, weights, ages, heard.listeners, self._random, self._log),
        )

    def _log(self, /, **values: Any) -> None:
        for name, value in values.items():
            if name not in self._logged:
                if not name.isidentifier() or len(name) > 60 or _COLUMNS.fullmatch(name):
                    raise ValueError(
                        f"{name!r} cannot name a column of the exports; choose another"
                    )
                if len(self._logged) == MAX_LOGGED_NAMES:
                    raise ValueError(f"a law may log {MAX_LOGGED_NAMES} names at most")
                self._logged.add(name)
            number = float(value if isinstance(value, float) else np.asarray(value).item())
            self.logs[name] = number if math.isfinite(number) else math.nan

    def _call(self, method: str, heard: Heard | None, *arguments: Any) -> Any:
        try:
            return calls.call(self.model.law_timeout, self._methods[method], *arguments)
        except calls.FAULTS as error:
            what = "hangs:" if isinstance(error, calls.Hangs) else "raised"
            reason = f"its law {what} {calls.explain(error).removeprefix('Hangs: ')}"
            if heard and isinstance(error, ValueError | IndexError):
                try:
                    require_size(heard, self._message_size)
                except PlantFailure as mismatch:
                    reason += f"; {mismatch}"
            raise PlantFailure(reason) from None

    def _checked(self, method: str, value: Any, size: int | None) -> Floats:
        try:
            return calls.as_vector(value, size, "the result")
        except (TypeError, ValueError) as error:
            raise self._fault(method, str(error)) from None

    def _fault(self, method: str, what: str) -> PlantFailure:
        return PlantFailure(f"its law's {method}(){calls.place_of(self._methods[method])}: {what}")


def _methods_of(model: Model) -> dict[str, Callable[..., Any]]:
    law = loader.load(model.law, "law", model.law_options)
    found = {
        n: getattr(law, n)
        for n in ("send", "reference", "control")
        if callable(getattr(law, n, None))
    }
    held = [hasattr(law, "hold"), hasattr(law, "input")]
    if all(held) or (any(held) and not found.keys() - {"send"}):
        loader.require(law, "law", model.law, "hold", "input")
        return {"hold": law.hold, "input": law.input}
    if not found and callable(law):
        return {"control" if getattr(law, "__name__", "") == "control" else "reference": law}
    if len(found.keys() - {"send"}) != 1:
        raise InputError(
            f"the law {model.law} needs either the method reference or control, or hold and input"
        )
    return found


def describe(model: Model) -> dict[str, Any]:
    """Return a model and its gains, as an agent reports them."""
    gains = {} if model.has_inner_law else closed_loop_of(model).gains()
    return {"model": model.to_plain()} | gains
