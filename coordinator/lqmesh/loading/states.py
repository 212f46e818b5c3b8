"""The agents' initial states."""

from pathlib import Path
from typing import Any

import numpy as np

from lqmesh.scenario import schema
from lqmesh.scenario.diagnostics import (
    Notes,
    brief,
    check_size,
    exactly_one,
    only_keys,
    unknown_agent,
)
from lqmesh.util.wording import some
from lqmesh_agent.arrays import Floats
from lqmesh_agent.errors import InputError

MAX_VALUES = 100_000_000


def resolve_states(
    states: schema.States, ids: list[str], kept: list[str], folder: Path, notes: Notes
) -> Floats:
    """Return one row for each agent that is kept. The states may cover the whole graph, or those."""
    form = exactly_one(states, "states", ("values", "file", "random"))
    key, values = "states.values", states.values
    if form == "file":
        from lqmesh.loading.formats.readers import read_states

        key = str(path := folder / str(states.file))
        values, how = read_states(path, states, ids, notes.about(path))
        notes.readings.append(f"{path} as states: {how}")
    else:
        only_keys(states, "states", form, [form])
    if (random := states.random) is not None:
        if random.low > random.high:
            raise InputError("states.random.low must not exceed states.random.high")
        if len(kept) * random.size > MAX_VALUES:
            raise InputError(
                f"the states would hold over {MAX_VALUES:,} numbers; lower states.random.size"
            )
        return np.random.default_rng(random.seed).uniform(
            random.low, random.high, (len(kept), random.size)
        )
    if isinstance(values, dict):
        by_id = by_agent(values, key, ids)
        if missing := [agent_id for agent_id in kept if agent_id not in by_id]:
            raise InputError(f"{key} has no state for agent {some(missing)}; add it")
        return as_rows(key, {agent_id: by_id[agent_id] for agent_id in kept})
    if not isinstance(values, list):
        raise InputError(f"{key} must be a list or a table by id, not {brief(values)}")
    if len(values) not in (len(ids), len(kept)):
        raise InputError(
            f"{key} has {len(values)} states, but the graph has {len(ids)} agents "
            f"({some(ids, 12)}); give one state for each"
        )
    rows = as_rows(key, dict(enumerate(values, 1)))
    return rows if len(rows) == len(kept) else rows[np.isin(ids, kept)]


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


def as_rows(key: str, values: dict[Any, Any]) -> Floats:
    """Check states that are keyed by id or by place."""
    rows: list[tuple[float, ...]] = []
    for name, value in values.items():
        where = f"{key}[{name!r}]"
        try:
            rows.append(schema.as_state(value))
        except ValueError as error:
            raise InputError(f"{where} {error}, not {brief(value)}") from None
        check_size(where, rows[-1], len(rows[0]))
    return np.array(rows)
