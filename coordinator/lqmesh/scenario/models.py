"""From the keys that describe an agent to the checked `Model` that it is told."""

import json
from operator import eq
from pathlib import Path
from typing import Any

from lqmesh.util.wording import suggestion
from lqmesh_agent.errors import InputError
from lqmesh_agent.model import DIFFUSIVE, LQ, Model, Vector

Keys = dict[str, Any]


def merged(shared: Keys, own: Keys) -> Keys:
    """Let an agent's own keys replace the shared ones, within its plant's table too."""
    kept = {k: v for k, v in shared.items() if not (k in ("Q", "R") and k.lower() in own)}
    plant, own_plant = shared.get("plant", {}), own.get("plant", {})
    if "kind" in own_plant or "A" in own_plant:
        plant = {key: value for key, value in plant.items() if key not in ("kind", "A", "B")}
    return kept | own | ({"plant": plant | own_plant} if plant or own_plant else {})


def build_model(keys: Keys, state: Vector, start_s: float, folder: Path, where: str) -> Model:
    """`where` names the table to blame, and `start_s` is when the agent has its first state."""
    for name in "q", "r", "alpha":
        if name not in keys and name.upper() not in keys:
            raise InputError(f"{where}{name} is missing; add it")
    same = ("q", "r", "alpha", "Q", "R", "coupling", "averaging")
    plain = {name: keys[name] for name in same if name in keys}
    plain |= _plant(keys.get("plant", {}), len(state), "Q" in keys or "R" in keys, folder)
    plain |= _law(keys, folder, where) | keys.get("safety", {})
    if plain["kind"] == "linear":  # for an integrator, a moving reference is the constant one
        plain["reference"] = keys.get("reference", "constant")
    if keys.get("leader") == "observed":
        if keys.get("waypoints"):
            raise InputError(
                f"{where}waypoints: someone else drives an observed leader; remove them"
            )
        plain["observed"] = True
    double = keys.get("plant", {}).get("kind") == "double-integrator"
    if "offset" in keys:
        plain["offset"] = _sized(f"{where}offset", keys["offset"], len(state), double)
    if keys.get("waypoints") and keys.get("leader") is False:
        raise InputError(f"{where}waypoints are for a leader; remove leader = false")
    if keys.get("leader") or keys.get("waypoints"):
        plain["waypoints"] = _path(keys.get("waypoints", []), state, start_s, double, where)
    model = Model.from_plain(plain)
    check_model(model, len(state), where)
    return model


def check_pace(model: Model, speed: float | None) -> None:
    if model.driver and speed is None:
        raise InputError('a real plant runs in its own time, so it needs speed = 1, not "max"')


def check_model(model: Model, size: int, where: str) -> None:
    if model.input_limit and (
        len(model.input_limit) not in (1, model.input_size(size)) or min(model.input_limit) <= 0
    ):
        inputs = model.input_size(size)
        raise InputError(
            f"plant.input_limit must be one positive number, or {inputs}: one for each input"
        )
    if model.kind == "unicycle" and (size != 2 or len(model.input_limit) > 1 or model.driver):
        raise InputError(
            "a unicycle's state is a point in the plane, and its limit is one speed; "
            'for a real one, let the driver steer and use kind = "integrator"'
        )
    if model.kind != "linear":
        return
    if model.law == DIFFUSIVE:
        raise InputError(f'{where}law = "diffusive" steers integrators only; use "lq", or your own')
    from lqmesh_agent.arrays import as_matrix
    from lqmesh_agent.control.closed_loop import closed_loop_of

    as_matrix(f"plant.A, for states of {size} coordinate(s),", model.A or (), size, size)
    as_matrix("plant.B", model.B or (), rows=size)
    try:
        if model.law == LQ:
            closed_loop_of(model)
    except InputError as error:
        raise InputError(f"{where.rstrip('.') or 'control'}: {error}") from None


def _plant(table: Keys, size: int, weighted: bool, folder: Path) -> Keys:
    kind = table.get("kind", "linear" if "A" in table or "B" in table else "integrator")
    same = ("A", "B", "input_limit", "look_ahead", "heading", "rate", "timeout")
    plain = {name: table[name] for name in same if name in table} | {"kind": kind}
    if (kind == "linear") != ("A" in table) or ("A" in table) != ("B" in table):
        raise InputError('plant.A and plant.B go together, and only with kind = "linear"')
    if kind == "double-integrator":
        if size % 2:
            raise InputError(
                f"a double integrator's state is its positions and then its velocities, so {size} coordinate(s) cannot be one"
            )
        half = size // 2
        plain |= {"kind": "linear", "A": _ones(size, size, half), "B": _ones(size, half, -half)}
    elif weighted and kind == "integrator":
        plain |= {"kind": "linear", "A": _ones(size, size, size), "B": _ones(size, size, 0)}
    elif weighted and kind == "unicycle":
        raise InputError("a unicycle takes q and r, not Q and R")
    if "driver" in table:
        plain["driver"] = plugin_name("plant.driver", table["driver"], folder)
        plain["driver_options"] = _as_json("plant.options", table.get("options", {}))
    return plain


def _ones(rows: int, columns: int, diagonal: int) -> list[list[float]]:
    return [[float(j - i == diagonal) for j in range(columns)] for i in range(rows)]


def _law(keys: Keys, folder: Path, where: str) -> Keys:
    law = keys.get("law", LQ)
    if law in (LQ, DIFFUSIVE):
        return {"law": law}
    if ":" not in law:
        hint = suggestion(law, (LQ, DIFFUSIVE, "file.py:Class"), "laws")
        raise InputError(f"{where}law: there is no law {law!r}; {hint}")
    timeout = {"law_timeout": keys["law_timeout"]} if "law_timeout" in keys else {}
    options = _as_json(f"{where}law_options", keys.get("law_options", {}))
    return {"law": plugin_name(f"{where}law", law, folder), "law_options": options} | timeout


def plugin_name(key: str, name: str, folder: Path) -> str:
    source, _, class_name = name.rpartition(":")
    if not source or not class_name.isidentifier():
        raise InputError(f"{key} must be file.py:Class or module:Class, not {name!r}")
    return f"{(folder / source).absolute()}:{class_name}" if source.endswith(".py") else name


def _as_json(key: str, options: Keys) -> str:
    try:
        return json.dumps(options)
    except TypeError:
        raise InputError(f"{key} may hold numbers, text, lists and tables only") from None


def _sized(key: str, values: Vector, size: int, double: bool) -> Vector:
    """Check a vector's size. For a double integrator, positions alone will do."""
    if double and 2 * len(values) == size:
        return (*values, *[0.0] * len(values))
    if len(values) != size:
        raise InputError(f"{key} has {len(values)} coordinate(s), but the states have {size}")
    return tuple(values)


def _path(
    waypoints: list[Keys], state: Vector, start_s: float, double: bool, where: str
) -> list[Vector]:
    path = [(start_s, *state)]
    for number, waypoint in enumerate(waypoints, 1):
        key = f"{where}waypoints[{number}]"
        _sized(f"{key}.state", waypoint["state"], len(state), double)
        row = (waypoint["at"], *waypoint["state"])
        repeats = all(map(eq, row, path[-1]))
        if row[0] <= path[-1][0] and not repeats:
            raise InputError(f"{key}.at must come after {path[-1][0]:g}")
        path += [row] * (not repeats)
    return path
