"""A checked scenario, with every file read and every random choice made."""

from base64 import b64encode
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lqmesh.network.graph import Network
from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import Notes
from lqmesh.scenario.edges import edge_lists
from lqmesh.scenario.models import Keys, build_model, merged, plugin_name
from lqmesh.scenario.safety import model_fields, with_watching
from lqmesh.scenario.script import play
from lqmesh.scenario.timeline import Life, Timeline
from lqmesh.util.wording import suggestion
from lqmesh_agent.arrays import Floats
from lqmesh_agent.config import NEVER, Channel, LinkChannel, boundary
from lqmesh_agent.control.channel import in_range
from lqmesh_agent.errors import InputError
from lqmesh_agent.model import Model
from lqmesh_agent.plugins import code as plugin_code

GOALS = ("consensus", "containment", "none")


def link_channel(table: schema.LinkChannel, period: float) -> LinkChannel:
    least, most = (boundary(seconds, period) for seconds in table.delay)
    return LinkChannel(least, most, table.loss, table.noise, table.range)


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str
    control: schema.Control
    run: schema.Run
    network: Network
    states: Floats
    agents: dict[str, schema.Agent]
    events: list[schema.Event]
    faults: schema.Faults | None
    hosts: dict[str, schema.Host]
    plant: schema.Plant | None
    folder: Path
    notes: Notes
    channel: schema.Channel | None = None
    source: tuple[dict[str, Any], Network | None] | None = None
    """The tables as they were given, and the graph if a program made it. A sweep changes them."""
    safety: schema.Safety | None = None

    @property
    def periods(self) -> int | None:
        duration = self.run.duration
        return None if duration is None else boundary(duration, self.control.period)

    @property
    def last_step(self) -> int:
        return NEVER if self.periods is None else self.periods

    @property
    def speed(self) -> float | None:
        """Model seconds per wall second; None is lockstep."""
        return None if self.run.speed == "max" else self.run.speed

    @cached_property
    def timeline(self) -> Timeline:
        timeline = play(self.network, self.states, self.events, self.control.period, self.run.heal)
        return with_watching(timeline) if self.safety else timeline

    @cached_property
    def phases(self) -> tuple[int, ...]:
        """How many steps each phase of the graph lasts."""
        return tuple(boundary(seconds, self.control.period) for seconds in self.network.phases)

    @cached_property
    def _channels(self) -> dict[str | None, Channel]:
        if (table := self.channel) is None:
            return {}

        in_steps = partial(link_channel, period=self.control.period)
        by_listener: dict[str | None, dict[str, LinkChannel]] = defaultdict(dict, {None: {}})
        for link in table.links:
            given = {key: getattr(link, key) for key in link.model_fields_set - {"between"}}
            one, other = link.between
            by_listener[one][other] = by_listener[other][one] = in_steps(
                table.model_copy(update=given)
            )
        ranged = any(own.range for own in (table, *table.links))
        return {
            i: Channel(table.seed, in_steps(table), own, ranged) for i, own in by_listener.items()
        }

    def channel_of(self, listener: str | None) -> Channel | None:
        """Return an agent's share of the channel, or with None that of any newcomer."""
        return self._channels.get(listener, self._channels.get(None))

    @property
    def link_channels(self) -> set[LinkChannel]:
        return {
            x for own in self._channels.values() for x in (own.default, *own.by_sender.values())
        }

    @property
    def longest_delay(self) -> int:
        return max((own.most_delay for own in self.link_channels), default=0)

    def reaches(self, one: str, state: ArrayLike, other: str, other_state: ArrayLike) -> bool:
        """Say whether two agents with these states are within the channel's range."""
        channel = self.channel_of(one)
        if channel is None or (reach := channel.of(other).range) is None:
            return True
        apart = np.ravel(np.subtract(state, other_state))
        return bool(
            in_range(np.sum(apart[: self.shared_model.position_size(len(apart))] ** 2), reach)
        )

    @cached_property
    def goal(self) -> str:
        goal = self.run.goal
        if goal not in GOALS and ":" not in goal:
            hint = suggestion(goal, (*GOALS, "file.py:function"), "goals")
            raise InputError(f"run.goal: there is no goal {goal!r}; {hint}")
        return goal if goal in GOALS else plugin_name("run.goal", goal, self.folder)

    def code(self) -> dict[str, bytes]:
        """Return the user's files and objects that the scenario names, as they are now."""
        models = {self.shared_model, *(self.models if self.agents else ())}
        return plugin_code.collect(self.goal, *(name for m in models for name in (m.law, m.driver)))

    def keys_of(self, agent_id: str | None) -> Keys:
        """Return the keys that describe one agent's control, the shared ones included."""
        shared = self.control.given() | ({"plant": self.plant.given()} if self.plant else {})
        if self.safety:
            shared["safety"] = model_fields(self.safety, self.control.period, self.timeline)
        own = self.agents[agent_id].given() if agent_id and agent_id in self.agents else {}
        return {k: v for k, v in merged(shared, own).items() if k not in ("period", "host")}

    @cached_property
    def shared_model(self) -> Model:
        return build_model(self.keys_of(None), tuple(self.states[0]), 0.0, self.folder, "control.")

    @cached_property
    def models(self) -> list[Model]:
        """Return the first model of each life in the timeline."""

        def own(life: Life) -> Model:
            start_s, where = life.first * self.control.period, f"agents.{life.id}."
            return build_model(self.keys_of(life.id), life.state, start_s, self.folder, where)

        shared = self.shared_model
        return [own(life) if life.id in self.agents else shared for life in self.timeline.lives]

    @property
    def first_models(self) -> list[Model]:
        """Return the models of the agents that are there from the start."""
        count = len(self.network.ids)
        return self.models[:count] if self.agents else [self.shared_model] * count

    @property
    def recording_bytes(self) -> int:
        """Estimate the size of the recording, or return 0 for a run without an end."""
        row: int = 8 * (2 * self.states.shape[1] + (self.speed is not None))
        return round(1.1 * row * len(self.states) * (self.periods or 0))

    def recording_meta(self) -> dict[str, Any]:
        code = self.code()
        objects = {name: text for name, text in code.items() if not name.endswith(".py")}
        return {
            "goal": self.goal,
            "code": {name: plugin_code.digest(text) for name, text in code.items()},
            "objects": {name: b64encode(text).decode() for name, text in objects.items()},
            "name": self.name,
            "scenario": self.resolved(),
            "ids": self.network.ids,
            "period": self.control.period,
            "last_period": self.periods,
            "speed": self.speed,
            "tolerance": self.run.tolerance,
            "state_size": self.states.shape[1],
        }

    def resolved(self) -> dict[str, Any]:
        """Return the tables of a scenario file that means the same and needs no data file."""
        network, lists = self.network, edge_lists(self.network)
        graph: dict[str, Any] = {"nodes": network.ids, "edges": lists[0]}
        if network.phases:
            del graph["edges"]
            phases = zip(network.phases, lists, strict=True)
            graph["phases"] = [{"duration": seconds, "edges": edges} for seconds, edges in phases]
        tables = {
            "control": self.control.given(),
            "run": self.run.model_dump(exclude_none=True, warnings=False),
            "graph": graph | ({"directed": True} if network.directed else {}),
            "states": {"values": self.states.tolist()},
            "agents": {agent_id: agent.given() for agent_id, agent in self.agents.items()},
            "hosts": {name: host.given() for name, host in self.hosts.items()},
            "events": [event.given() for event in self.events],
        }
        optional = {name: getattr(self, name) for name in ("faults", "plant", "channel", "safety")}
        return tables | {name: table.given() for name, table in optional.items() if table}
