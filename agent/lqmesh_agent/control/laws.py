"""The law stage of one agent: the reference that it takes from what it has heard."""

from operator import add
from typing import Any

from lqmesh_agent.control import averaging
from lqmesh_agent.control.gain import tracking_gain
from lqmesh_agent.control.hearing import Heard, Sources, require_size
from lqmesh_agent.model import DIFFUSIVE, Model


class BuiltInLaw:
    """The paper's tracker of the average, or the diffusive law, whose reference is the pull."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.logs: dict[str, float] = {}
        self._sources: Sources | None = None
        self._degrees: tuple[int, list[float]] = 0, []
        self._shares: list[float] = []

    def reference(
        self, step: int, state: list[float], x: list[float], heard: Heard, degree: int
    ) -> list[float]:
        """`x` is the state less its offset, and `degree` the one that this agent has published."""
        model, sources = self.model, heard.sources
        if sources is not self._sources or (degree, heard.degrees) != self._degrees:
            self._sources, self._degrees = sources, (degree, heard.degrees)
            self._shares = averaging.sample_weights(model, sources.weights, degree, heard.degrees)
        if sources.any_sends:
            require_size(sources.ids, heard.messages, len(x))
        pull = averaging.pull(x, heard.messages, self._shares)
        return pull if model.law == DIFFUSIVE else list(map(add, state, pull))


def gains_of(model: Model) -> dict[str, Any]:
    """Return the tracker's gains, where a law uses it. Raise InputError if the weights give none."""
    if model.has_inner_law or model.law_form == "control" or model.law == DIFFUSIVE:
        return {}
    if model.kind != "linear":
        return {"gain": tracking_gain(model.q, model.r, model.alpha)}
    from lqmesh_agent.control.closed_loop import closed_loop_of

    return closed_loop_of(model).gains()


def describe(model: Model) -> dict[str, Any]:
    """Return a model and its gains, as an agent reports them."""
    return {"model": model.to_plain()} | gains_of(model)
