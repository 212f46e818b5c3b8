"""The law stage for the user's code, which has `reference`, `control`, or `hold` and `input`."""

import functools
import math
import re
from collections.abc import Callable
from dataclasses import replace
from operator import add
from typing import Any

import numpy as np
from numpy import array  # numpy's attributes are slow to look up in each step

from lqmesh_agent.config import AgentConfig
from lqmesh_agent.control.channel import stream
from lqmesh_agent.control.hearing import Heard, require_size, wrong_length
from lqmesh_agent.control.laws import BuiltInLaw
from lqmesh_agent.errors import InputError, PlantFailure
from lqmesh_agent.messages.wire import MAX_STATE_SIZE
from lqmesh_agent.model import Model
from lqmesh_agent.plugins import calls, loader
from lqmesh_agent.plugins.interfaces import Now

MAX_LOGGED_NAMES = 64
_COLUMNS = re.compile(r"period|time|agent|heading|ids|events|([xau]|message)\d*")


class UserLaw(BuiltInLaw):
    def __init__(self, config: AgentConfig) -> None:
        model, size = config.model, len(config.state)
        self._methods = methods = _methods_of(model)
        form: Any = next(name for name in ("hold", "reference", "control") if name in methods)
        if model.waypoints and form == "control":
            form = "reference"  # a leader tracks its path
        super().__init__(_as_loaded(model, form, "send" in methods))
        self.id, self._period = config.id, config.timing.period
        self._offset = array(model.offset or (0.0,) * size)
        seed = config.channel.seed if config.channel else 0
        self.random = np.random.default_rng(stream(seed, config.id))
        self._logged: set[str] = set()
        self._message_size, self._input_size = size, model.input_size(size)

    def send(self, step: int, x: list[float], heard: Heard, listeners: int) -> list[float] | None:
        now = self._now(step, x, heard, listeners)
        message: list[float] | None = self.call("send", None, (now,))
        return message

    def reference(
        self, step: int, state: list[float], x: list[float], heard: Heard, degree: int
    ) -> list[float]:
        """Return the reference, or for a `control` law the input."""
        form, size, offset = self.model.law_form, len(x), self.model.offset
        if form == "hold":
            return self.hold(x, heard.sources.ids, heard.messages)
        now = self._now(step, x, heard, heard.sources.listeners)
        result: list[float] = self.call(
            form, self._input_size if form == "control" else size, (now,)
        )
        return list(map(add, result, offset)) if offset and form == "reference" else result

    def hold(self, x: list[float], senders: list[str], messages: list[list[float]]) -> list[float]:
        """Return what an inner loop holds for the period."""
        require_size(senders, messages, len(x))
        # Sorted, so that the order in which links came up cannot reach the law.
        neighbors = array(sorted(messages), float).reshape(-1, len(x))
        held: list[float] = self.call("hold", len(x), (array(x), neighbors))
        return held

    def input(self, x: list[float], held: list[float]) -> list[float]:
        """Return what an inner loop asks for, before any limit."""
        u: list[float] = self.call("input", self._input_size, (array(x), array(held)))
        return u

    def _now(self, step: int, x: list[float], heard: Heard, listeners: int) -> Now:
        if (sources := heard.sources) is not self._sources:
            self._sources = sources
            self._order = sorted(zip(sources.ids, range(len(sources.ids)), strict=True))
        messages, weights, ages = {}, {}, {}
        for name, i in self._order:
            messages[name], weights[name] = array(heard.messages[i]), sources.weights[i]
            ages[name] = step - heard.sent_steps[i]
        return Now(
            self.id,
            step,
            step * self._period,
            self._period,
            array(x),
            self._offset.copy(),
            messages,
            weights,
            ages,
            listeners,
            self.random,
            self.log,
        )

    def log(self, /, **values: Any) -> None:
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

    def call(self, method: str, size: int | None, arguments: tuple[Any, ...]) -> Any:
        """Return a method's result as checked numbers. With no `size` it is a message, or None."""
        try:
            result = calls.call(self.model.law_timeout, self._methods[method], arguments)
        except calls.FAULTS as error:
            raise self._failure(error, arguments[0]) from None
        if result is None and size is None:
            return None
        try:
            numbers = calls.as_numbers(result, size, "the result")
        except (TypeError, ValueError) as error:
            raise self._fault(method, str(error)) from None
        if size is None:
            if len(numbers) > MAX_STATE_SIZE:
                raise self._fault(method, f"a message holds {MAX_STATE_SIZE} numbers at most")
            self._message_size = len(numbers)
        return numbers

    def _failure(self, error: BaseException, now: object) -> PlantFailure:
        what = "hangs:" if isinstance(error, calls.Hangs) else "raised"
        reason = f"its law {what} {calls.explain(error).removeprefix('Hangs: ')}"
        if isinstance(now, Now) and isinstance(error, ValueError | IndexError):
            for sender, message in now.heard.items():
                if isinstance(message, np.ndarray) and message.size != self._message_size:
                    mismatch = wrong_length(sender, message.size, self._message_size)
                    return PlantFailure(f"{reason}; {mismatch}")
        return PlantFailure(reason)

    def _fault(self, method: str, what: str) -> PlantFailure:
        return PlantFailure(f"its law's {method}(){calls.place_of(self._methods[method])}: {what}")


@functools.lru_cache(64)
def _as_loaded(model: Model, form: Any, sends: bool) -> Model:
    """Set `law_form` and `sends` from the loaded code. Agents of one model share the result."""
    return replace(model, law_form=form, sends=sends)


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
