"""Arguments and options that several commands share."""

import functools
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lqmesh_agent.errors import InputError
from lqmesh_agent.log import notify, printable

if TYPE_CHECKING:
    from lqmesh.scenario.scenario import Scenario

BEGAN_S = time.monotonic()
PATH = click.Path(path_type=Path, readable=False)
Command = Callable[..., None]

as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
force = click.option("--force", is_flag=True, help="Replace an existing recording.")
out = click.option(
    "--out", type=PATH, metavar="RUN", help="The recording [default: a new file in runs/]."
)
cluster = click.option("--cluster", metavar="NAME", help="The cluster, if several are running.")


key = click.option("--key", type=PATH, metavar="FILE", help="A key from `lqmesh keygen`.")
insecure = click.option("--insecure", is_flag=True, help="Listen beyond loopback without keys.")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on Dask; or a scheduler file.")
workers = click.option("--workers", type=click.IntRange(1), help="Wait for this many Dask workers.")


def weights(command: Command) -> Command:
    for name, text in ("alpha", "Discount rate"), ("r", "Input weight"), ("q", "State weight"):
        command = click.option(f"--{name}", type=float, help=f"{text}.")(command)
    return command


def warn(line: str) -> None:
    notify(printable(line))


def print_json(value: Any) -> None:
    click.echo(json.dumps(value, indent=2))


def parse_speed(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def parse_id(text: str) -> str:
    from lqmesh.scenario.schema import as_id

    try:
        return as_id(text)
    except ValueError as error:
        raise InputError(f"{text!r} {error}") from None


def parse_state(text: str) -> tuple[float, ...]:
    from lqmesh.scenario.schema import as_state

    try:
        return as_state([float(part) for part in text.strip("[]() ").split(",")])
    except ValueError:
        raise InputError(f"must be finite numbers, as in 1.5 or 1,2, not {text!r}") from None


def with_scenario(command: Command) -> Command:
    """Give a command the argument SCENARIO and its overrides, as one loaded `scenario`."""

    @click.argument("path", metavar="SCENARIO", type=PATH)
    @click.option(
        "--speed", type=parse_speed, metavar="S", help='1 is real time; "max" is lockstep.'
    )
    @click.option("--duration", type=float, metavar="D", help="Model seconds to run.")
    @click.option("--period", type=float, metavar="T", help="The sampling period.")
    @click.option("--set", "changes", multiple=True, metavar="KEY=VALUE", help="Change any key.")
    @functools.wraps(command)
    def load(
        path: Path, speed: Any, duration: Any, period: Any, changes: list[str], **others: Any
    ) -> None:
        given = {"run.speed": speed, "run.duration": duration, "control.period": period}
        overrides = dict(map(_parse_change, changes)) | {
            k: v for k, v in given.items() if v is not None
        }
        command(_load(path, overrides), **others)

    return load


def parse_value(text: str) -> Any:
    """Read a value as TOML if it is that, and else as text."""
    import tomllib

    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _parse_change(change: str) -> tuple[str, Any]:
    key, equals, text = (part.strip() for part in change.partition("="))
    if not (key and equals):
        raise InputError(f"--set takes KEY=VALUE, as in control.q=8, not {change!r}")
    return key, parse_value(text)


def _load(path: Path, overrides: dict[str, Any]) -> "Scenario":
    from lqmesh.loading.scenario_file import load_scenario

    scenario = load_scenario(path, overrides)
    for line in scenario.notes.readings:
        warn(f"read {line}")
    for warning in scenario.notes.warnings:
        warn(f"warning: {warning}")
    return scenario


check = click.option("--check", is_flag=True, help="Exit with status 3 if the goal is not reached.")
