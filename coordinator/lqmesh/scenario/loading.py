"""From a scenario file, or its tables, to a checked `Scenario`."""

import copy
import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lqmesh.scenario import generators, schema
from lqmesh.scenario.characters import check_model
from lqmesh.scenario.graph_files import read_graph
from lqmesh.scenario.model import Scenario
from lqmesh.scenario.network import Network, Warn, natural_order, simplify
from lqmesh.scenario.problems import exactly_one, only_keys, suggestion, unknown_agent, validate
from lqmesh.scenario.states import by_agent, resolve_states, table_ids
from lqmesh.scenario.text import read_text
from lqmesh.scenario.timeline import boundary
from lqmesh_agent.config import NEVER
from lqmesh_agent.errors import InputError


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the name of a file before any complaint about it."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"this is not valid TOML: {error}") from None


def load_scenario(path: Path, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario file. `overrides` maps dotted keys, such as "run.speed", to values."""
    with naming(path):
        return resolve(overridden(read_toml(path), overrides or {}), path.stem, path.parent)


def plain_data(value: Any) -> Any:
    """Turn what a Python program has at hand into what a TOML file would hold."""
    if all(hasattr(value, name) for name in "ABCD"):  # python-control's and SciPy's systems
        if getattr(value, "dt", None):
            raise InputError("the plant is in discrete time; give its continuous-time model")
        return {"A": plain_data(value.A), "B": plain_data(value.B)}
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


def overridden(tables: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    tables = copy.copy(tables)
    for key, value in overrides.items():
        *sections, name = key.split(".")
        table = tables
        for section in sections:
            if not isinstance(table.setdefault(section, {}), dict):
                raise InputError(f"cannot set {key}: {section} is not a table")
            table[section] = table = dict(table[section])
        table[name] = value
    return tables


def resolve(tables: dict[str, Any], name: str, folder: Path) -> Scenario:
    file = validate(schema.ScenarioFile, tables)
    warnings: list[str] = []
    network = _network(file, folder, warnings.append)
    states = resolve_states(file.states, network.ids)
    ids = network.ids + [event.spawn for event in file.events if event.spawn]
    agents = by_agent(file.agents, "agents", ids)
    for number, link in enumerate(file.faults.links if file.faults else [], 1):
        if strangers := set(link.between).difference(ids):
            raise unknown_agent(f"faults.links[{number}].between", min(strangers), ids)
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
        warnings,
    )
    _check_script(scenario)
    _check_models(scenario)
    _check_hosts(scenario)
    if len(network.parts) > 1:
        warnings.append(f"the graph has {len(network.parts)} parts, and each agrees on its own")
    return scenario


def _check_models(scenario: Scenario) -> None:
    """Build each agent's model, which checks it, and the events too by playing them."""
    models = [scenario.shared_model]
    if scenario.events or scenario.agents:
        models = list(scenario.models)
        for tuning in scenario.timeline.tunings:
            models[tuning.life] = models[tuning.life].tuned(tuning.weights)
            check_model(models[tuning.life], scenario.states.shape[1], "a tune event")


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
        scenario.warnings.append(f"{len(late)} event(s) lie after the end of the run")


def _network(file: schema.ScenarioFile, folder: Path, warn: Warn) -> Network:
    graph = file.graph
    form = exactly_one(graph, "graph", ("kind", "edges", "file"))
    if form == "kind":
        return generators.generate(graph)
    if graph.file is not None:
        only_keys(graph, "graph", "file", ["file", "symmetrize"])
        return read_graph(folder / graph.file, graph, warn)
    only_keys(graph, "graph", "edges", ["edges", "size" if graph.size else "nodes", "symmetrize"])
    edges = graph.edges or []
    if graph.size:
        ids = generators.numbered(graph.size)
    elif graph.nodes is not None:
        ids = table_ids(dict.fromkeys(graph.nodes), "graph.nodes")
    elif isinstance(file.states.values, dict):
        ids = natural_order(table_ids(file.states.values, "states.values"))
    else:
        ids = natural_order(agent_id for edge in edges for agent_id in edge)
    index = {agent_id: i for i, agent_id in enumerate(ids)}
    for number, edge in enumerate(edges, 1):
        for agent_id in edge:
            if agent_id not in index:
                raise unknown_agent(f"graph.edges[{number}]", agent_id, ids)
    return simplify(ids, np.array([[index[a], index[b]] for a, b in edges], np.int64), warn)
