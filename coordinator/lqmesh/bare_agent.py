"""`lqmesh agent` for the paper's agent, on a machine that has only pyzmq and msgpack beside lqmesh."""

import argparse
import json
import math
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lqmesh_agent.config import NEVER, AgentConfig, Neighbor, Timing, boundary
from lqmesh_agent.errors import InputError, LqmeshError
from lqmesh_agent.log import notify
from lqmesh_agent.model import Model
from lqmesh_agent.runtime.standalone import run_alone
from lqmesh_agent.transport.addresses import normalize
from lqmesh_agent.transport.keys import AGENT, Key

_TEXTS = ("id", "listen", "advertise", "run", "key")
_NUMBERS = ("q", "r", "alpha", "period", "duration", "wait", "timeout", "patience")
_SWITCHES = ("heal", "insecure")
_REQUIRED = ("id", "listen", "state", "q", "r", "alpha", "period")
_RULES: dict[str, tuple[Callable[[float], bool], str]] = {
    "state": (math.isfinite, "numbers, as in 5 or 1,2"),
    "wait": (lambda x: 0 < x < 1, "a number between 0 and 1"),
    "timeout": (lambda x: 0.05 <= x <= 86400, "a number from 0.05 to 86400"),
    "patience": (lambda x: x >= 0, "a number, 0 or more"),
}
"""The rules of `loading.agent_file`, which needs pydantic. A test holds the two equal."""
_MORE = "install lqmesh with its dependencies"


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "lqmesh agent", description=f"For other kinds of agent, {_MORE}."
    )
    parser.add_argument("file", nargs="?", type=Path)
    for name in *_TEXTS, *_NUMBERS, "state", "speed":
        parser.add_argument(f"--{name}")
    for name in *_SWITCHES, "json":
        parser.add_argument(f"--{name}", action="store_true", default=None)
    parser.add_argument(
        "--neighbor", dest="neighbors", action="extend", type=lambda x: x.split(",")
    )
    flags = {k: v for k, v in vars(parser.parse_args(arguments)).items() if v is not None}
    path, as_json = flags.pop("file", None), flags.pop("json", False)
    try:
        keys = _checked(_read(path) | flags, path or "lqmesh agent")
        key = Key.load(Path(keys["key"]), AGENT) if "key" in keys else None
        status = run_alone(
            _config(keys), normalize(keys["listen"]), key, bool(keys.get("insecure"))
        )
    except LqmeshError as error:
        notify(f"error: {error}")
        return 2 if isinstance(error, InputError) else 1
    shown = {name: status[name] for name in ("id", "period", "state", "neighbors", "counts")}
    words = "Agent {id}: period {period}, state {state}.\n".format_map(shown)
    sys.stdout.write(json.dumps(shown) + "\n" if as_json else words)
    return 0


def _read(path: Path | None) -> dict[str, Any]:
    try:
        keys = tomllib.loads(path.read_text("utf-8-sig")) if path else {}
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    return keys | ({"key": str(path.parent / str(keys["key"]))} if path and "key" in keys else {})


def _checked(keys: dict[str, Any], source: object) -> dict[str, Any]:
    for name in keys.keys() - {*_TEXTS, *_NUMBERS, *_SWITCHES, "state", "speed", "neighbors"}:
        raise InputError(f"{source}: {name} is no key of the paper's agent; remove it, or {_MORE}")
    if missing := [name for name in _REQUIRED if name not in keys]:
        raise InputError(f"{source}: give {', '.join(missing)}")
    checked = keys | {name: str(keys[name]) for name in _TEXTS if name in keys}
    for name in keys.keys() & {*_NUMBERS, "speed", "state"}:
        if (name, keys[name]) == ("speed", "max"):
            checked[name] = None
            continue
        try:
            values = tuple(map(float, str(keys[name]).strip("[]").split(",")))
        except ValueError:
            values = (math.nan,)
        test, wanted = _RULES.get(name, (lambda x: x > 0, "a number above 0"))
        if not all(
            test(x) and abs(x) <= 1e150 and (name == "state" or len(values) == 1) for x in values
        ):
            raise InputError(f"{source}: {name} must be {wanted}")
        checked[name] = values if name == "state" else values[0]
    for name in (name for name in _SWITCHES if not isinstance(keys.get(name, False), bool)):
        raise InputError(f"{source}: {name} must be true or false")
    if not isinstance(keys.get("neighbors", []), list):
        raise InputError(f"{source}: neighbors must be a list of addresses")
    return checked


def _config(keys: dict[str, Any]) -> AgentConfig:
    period = keys["period"]
    timing = Timing(
        period,
        keys.get("speed", 1.0),
        boundary(keys["duration"], period) if "duration" in keys else NEVER,
        keys.get("wait", Timing.wait),
        keys.get("timeout", Timing.timeout_s),
        keys.get("patience", Timing.patience_s),
    )
    addresses = dict.fromkeys(normalize(str(address)) for address in keys.get("neighbors", []))
    return AgentConfig(
        keys["id"],
        normalize(keys.get("advertise", keys["listen"])),
        keys["state"],
        Model(keys["q"], keys["r"], keys["alpha"]),
        timing,
        run=keys.get("run", ""),
        neighbors=tuple(map(Neighbor, addresses)),
        heal=bool(keys.get("heal")),
    )
