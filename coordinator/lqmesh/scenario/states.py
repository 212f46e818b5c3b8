"""The agents' initial states."""

from typing import Any

import numpy as np

from lqmesh.scenario import schema
from lqmesh.scenario.problems import brief, exactly_one, some, unknown_agent
from lqmesh_agent.arrays import Floats
from lqmesh_agent.errors import InputError


def resolve_states(states: schema.States, ids: list[str]) -> Floats:
    """Return one row for each agent."""
    exactly_one(states, "states", ("values", "random"))
    if (random := states.random) is not None:
        if random.low > random.high:
            raise InputError("states.random.low must not exceed states.random.high")
        generator = np.random.default_rng(random.seed)
        return generator.uniform(random.low, random.high, (len(ids), random.size))
    values = states.values
    if isinstance(values, dict):
        by_id = by_agent(values, "states.values", ids)
        if missing := [agent_id for agent_id in ids if agent_id not in by_id]:
            raise InputError(f"states.values has no state for agent {some(missing)}; add it")
        return _rows({f"states.values.{agent_id}": by_id[agent_id] for agent_id in ids})
    if not isinstance(values, list):
        raise InputError(f"states.values must be a list or a table by id, not {brief(values)}")
    if len(values) != len(ids):
        raise InputError(
            f"states.values has {len(values)} states, but the graph has {len(ids)} agents "
            f"({some(ids, 12)}); give one state for each"
        )
    return _rows({f"states.values[{i}]": value for i, value in enumerate(values, 1)})


def table_ids(table: dict[Any, Any], key: str) -> list[str]:
    try:
        ids = [schema.as_id(name) for name in table]
    except ValueError as error:
        raise InputError(f"each key of {key} {error}") from None
    if len(set(ids)) < len(ids):
        raise InputError(f"{key} names an agent twice; remove one entry")
    return ids


def by_agent(table: dict[Any, Any], key: str, ids: list[str]) -> dict[str, Any]:
    """Return a table whose keys are checked ids."""
    by_id, known = dict(zip(table_ids(table, key), table.values(), strict=True)), set(ids)
    for agent_id in by_id:
        if agent_id not in known:
            raise unknown_agent(key, agent_id, ids)
    return by_id


def _rows(values: dict[str, Any]) -> Floats:
    rows: list[tuple[float, ...]] = []
    for key, value in values.items():
        try:
            rows.append(schema.as_state(value))
        except ValueError as error:
            raise InputError(f"{key} {error}, not {brief(value)}") from None
        check_size(key, rows[-1], len(rows[0]))
    return np.array(rows)


def check_size(key: str, state: tuple[float, ...], size: int) -> None:
    if len(state) != size:
        raise InputError(f"{key} has {len(state)} coordinate(s), but the other states have {size}")
