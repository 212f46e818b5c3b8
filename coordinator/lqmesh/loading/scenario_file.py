"""From a scenario file, or its tables, to a checked `Scenario`."""

import inspect
import re
import sys
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lqmesh.loading import graphs
from lqmesh.loading.formats.text import decode, read_bytes
from lqmesh.loading.safety import check_safety
from lqmesh.loading.states import by_agent, resolve_states
from lqmesh.network.agreement import round_off_note
from lqmesh.network.graph import Network
from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import Notes, Warn, unknown_agent, validate
from lqmesh.scenario.edges import restricted
from lqmesh.scenario.models import check_model
from lqmesh.scenario.scenario import Scenario
from lqmesh.util.wording import suggestion
from lqmesh_agent.config import NEVER, boundary
from lqmesh_agent.errors import InputError
from lqmesh_agent.plugins import code

MAX_DELAY_STEPS = 10_000
_TOML_HINTS = {
    "[“”‘’]": "use straight quotes",
    r"=\s*-?\d+,\d": "write decimals with a point",
    r"\\": "write a path with / or in 'single quotes'",
    r"=\s*[A-Za-z]": 'put text in "quotes"',
}


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of a file before any complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def read_toml(path: Path, warn: Warn = lambda warning: None) -> dict[str, Any]:
    text = decode(read_bytes(path), warn)
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        hint = next(
            (f"; {hint}" for sign, hint in _TOML_HINTS.items() if re.search(sign, line)), ""
        )
        raise InputError(f"this is not valid TOML: {error}{hint}") from None
    sections = {
        name.lower(): name for name, table in tables.items() if isinstance(table, dict | list)
    }
    renamed = {name: low for low, name in sections.items() if len(low) > 1 and low not in tables}
    return {renamed.get(name, name): value for name, value in tables.items()}


def load_scenario(path: str | Path, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario file. `overrides` maps dotted keys, such as "run.speed", to values."""
    path, notes = Path(path), Notes()
    with naming(path):
        tables = read_toml(path, notes.about(path))
        for key, value in (overrides or {}).items():
            override(tables, key, plain_data(value))
        return resolve(tables, path.stem, path.parent, notes)


def plain_data(value: Any) -> Any:
    """Turn what a Python program has at hand into what a TOML file would hold."""
    if all(hasattr(value, name) for name in "ABCD"):  # python-control's and SciPy's systems
        if getattr(value, "dt", None):
            raise InputError("the plant is in discrete time; give its continuous-time model")
        return {"A": plain_data(value.A), "B": plain_data(value.B)}
    if inspect.isclass(value) or inspect.isfunction(value):
        return _name_object(value)
    if isinstance(value, Mapping):
        return {str(key): plain_data(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple | range):
        return [plain_data(item) for item in value]
    return (
        value.tolist()
        if hasattr(value, "tolist")
        else str(value)
        if isinstance(value, Path)
        else value
    )


def _name_object(value: Any) -> str:
    """Pack a class or a function of the user's program, and return a name that loads it."""
    import cloudpickle

    # Agents can import what is installed. Whatever lies beside a script must travel by value.
    module = sys.modules.get(value.__module__)
    local = (
        module
        and value.__module__ != "__main__"
        and "-packages" not in str(getattr(module, "__file__", ""))
    )
    try:
        if local:
            cloudpickle.register_pickle_by_value(module)
        packed = cloudpickle.dumps(value)
    except Exception as error:  # pickling fails with whatever the object raises
        raise InputError(f"{value.__name__} cannot be sent to the agents: {error}") from None
    finally:
        if local:
            cloudpickle.unregister_pickle_by_value(module)
    source = code.OBJECT_PREFIX + code.digest(packed)[:16]
    code.provide({source: packed})
    return f"{source}:{value.__name__.strip('<>')}"


def override(tables: dict[str, Any], key: str, value: Any) -> None:
    """Set a key such as run.speed, agents."a.b".q or events[2].at."""
    *path, name = (
        quoted or bare for quoted, bare in re.findall(r'"([^"]+)"|([^.\[\]"]+)', key) or [("", key)]
    )
    holder: Any = tables
    try:
        for part in path:
            holder = (
                holder[_place(holder, part)]
                if isinstance(holder, list)
                else holder.setdefault(part, {})
            )
        if isinstance(holder, list):
            holder[_place(holder, name)] = value
            return
        forms = {"graph": graphs.FORMS, "states": ("values", "file", "random")}.get(
            ".".join(path), ()
        )
        if name in forms and name not in holder and not holder.keys().isdisjoint(forms):
            holder.clear()  # a new form replaces the old one, with all its keys
        holder[name] = value
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"cannot set {key}: the scenario has no such table or item") from None


def _place(items: list[Any], number: str) -> int:
    return range(1, len(items) + 1).index(int(number))


def resolve(
    tables: dict[str, Any],
    name: str,
    folder: Path,
    notes: Notes | None = None,
    graph: Network | None = None,
) -> Scenario:
    """`graph` stands in for the [graph] table's own, where a program has made it already."""
    file, notes = validate(schema.ScenarioFile, tables), notes or Notes()
    whole = graph or graphs.resolve_graph(file.graph, file.states, folder, notes)
    network = _connected(whole, file.graph.largest_part, notes)
    states = resolve_states(file.states, whole.ids, network.ids, folder, notes)
    ids = network.ids + [event.spawn for event in file.events if event.spawn]
    agents = by_agent(file.agents, "agents", ids)
    for key in "faults", "channel":
        for number, link in enumerate(getattr(getattr(file, key), "links", []), 1):
            if unknown := set(link.between).difference(ids):
                raise unknown_agent(f"{key}.links[{number}].between", min(unknown), ids)
    scenario = Scenario(
        name,
        file.control,
        file.run,
        network,
        states,
        agents,
        file.events,
        file.faults,
        file.hosts,
        file.plant,
        folder,
        notes,
        file.channel,
        (tables, graph),
        file.safety,
    )
    check_safety(scenario)
    _check_links(scenario)
    _check_script(scenario)
    _check_models(scenario)
    _check_hosts(scenario)
    _check_goal(scenario)
    return scenario


def _check_models(scenario: Scenario) -> None:
    """Build each agent's model, which checks it, and the events too by playing them."""
    models = [scenario.shared_model]
    if scenario.events or scenario.agents:
        models = list(scenario.models)
        for life, model in zip(scenario.timeline.lives, models, strict=True):
            if model.observed and not model.driver:
                raise InputError(
                    f'agents.{life.id}.leader = "observed" is for a real plant; add plant.driver'
                )
        for tuning in scenario.timeline.tunings:
            models[tuning.life] = models[tuning.life].tuned(tuning.weights)
            check_model(models[tuning.life], scenario.states.shape[1], "a tune event")


def _check_links(scenario: Scenario) -> None:
    channel, network = scenario.channel_of(None), scenario.network
    if channel and (delay := scenario.longest_delay) > MAX_DELAY_STEPS:
        raise InputError(
            f"channel.delay is {delay:,} periods, and the limit is {MAX_DELAY_STEPS:,}; "
            "shorten it, or lengthen the period"
        )
    if scenario.control.averaging != "metropolis":
        return
    scripted = bool(scenario.events) and any(span.weights for span in scenario.timeline.spans)
    conflicts = {
        "graph.phases": network.phases,
        "directed links": network.directed,
        "weighted or one-way links": network.weights is not None or scripted,
        "channel.range": channel and channel.positions,
    }
    for what in (what for what, applies in conflicts.items() if applies):
        raise InputError(
            f'averaging = "metropolis" does not go with {what}, since it sets equal weights both '
            "ways from degrees that last; remove one of them"
        )


def _check_goal(scenario: Scenario) -> None:
    if scenario.goal == "containment" and not any(model.waypoints for model in scenario.models):
        raise InputError('goal = "containment" needs a leader; set leader = true under [agents.ID]')
    if scenario.goal != "none" and (
        note := round_off_note(scenario.run.tolerance, scenario.states)
    ):
        scenario.notes.warnings.append(note)


def _check_hosts(scenario: Scenario) -> None:
    hosts = scenario.hosts
    for name, host in hosts.items():
        if not re.fullmatch(r"\w[\w.:@-]*", name):
            raise InputError(f"hosts.{name!r}: a host's name takes letters, digits, '.' and '-'")
        if host.local and host.address is None:
            raise InputError(f"hosts.{name}.address is missing; say how the others reach it")
    for agent_id, agent in scenario.agents.items():
        if agent.host is not None and agent.host not in hosts:
            hint = suggestion(agent.host, hosts, "hosts") if hosts else "list it under [hosts]"
            raise InputError(f"agents.{agent_id}.host: there is no host {agent.host!r}; {hint}")


def _check_script(scenario: Scenario) -> None:
    periods = scenario.periods
    if periods == NEVER:
        raise InputError("run.duration spans too many periods; remove it to run until stopped")
    late = [
        e for e in scenario.events if boundary(e.at, scenario.control.period) > (periods or NEVER)
    ]
    if late:
        scenario.notes.warnings.append(f"{len(late)} event(s) lie after the end of the run")


def _connected(network: Network, largest_part: bool, notes: Notes) -> Network:
    if len(network.parts) == 1:
        return network
    largest = f"{len(network.parts[0]):,} of its {len(network.ids):,} agents"
    if largest_part:
        notes.readings.append(f"only the graph's largest part: {largest}")
        return restricted(network, network.parts[0])
    notes.warnings.append(
        f"the graph is not connected: it has {len(network.parts):,} parts, and each agrees on its "
        f"own; set largest_part = true under [graph] to keep the largest, with {largest}"
    )
    return network
