"""Commands that prepare for several machines."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from lqmesh.cli.terminal import options, printing
from lqmesh_agent.errors import InputError

if TYPE_CHECKING:
    from lqmesh.scenario.scenario import Scenario


@click.command()
@options.with_scenario
@options.scheduler
@options.workers
@options.as_json
def doctor(scenario: "Scenario", scheduler: str | None, workers: int | None, as_json: bool) -> None:
    """Check each host: login, version, ports, and round trip against the period.

    \b
    Example:
      lqmesh doctor two-machines.toml
    """
    from lqmesh.cluster import doctor, launch

    hosts = launch.choose_hosts(scenario, launch.Options(scheduler=scheduler, workers=workers))
    checks = doctor.examine(scenario, hosts)
    healthy = all(check.ok for check in checks)
    if as_json:
        options.print_json({"ok": healthy, "checks": [check._asdict() for check in checks]})
    else:
        lines = [(f"{'ok  ' if ok else 'FAIL'}  {subject}", text) for subject, ok, text in checks]
        printing.print_fields(lines)
    sys.exit(not healthy)


@click.command()
@options.with_scenario
@click.option("-o", "--output", type=options.PATH, required=True, help="A new folder.")
@options.insecure
def split(scenario: "Scenario", output: Path, insecure: bool) -> None:
    """Write one file for each agent, with only what it may know, for `lqmesh agent`.

    \b
    Example:
      lqmesh split two-machines.toml -o fleet
    """
    from lqmesh.cluster import split

    written = split.split(scenario, output, insecure)
    printing.print_fields([(str(path), address) for path, address in written.items()])


@click.command()
@click.argument("folder", type=options.PATH, default="keys")
def keygen(folder: Path) -> None:
    """Make the three keys of a cluster that is started by hand.

    \b
    Example:
      lqmesh keygen keys
    """
    from lqmesh.util.files import cannot_write
    from lqmesh_agent.transport import keys

    if any((folder / f"{role}.key").exists() for role in keys.ROLES):
        raise InputError(f"{folder} holds keys already; choose another folder")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        keys.write_keys(folder)
    except OSError as error:
        raise cannot_write(folder, error) from None
    uses = "for each agent", "for status, kill, link and down", "for observe; it can only listen"
    printing.print_fields(
        [(str(folder / f"{r}.key"), u) for r, u in zip(keys.ROLES, uses, strict=True)]
    )


COMMANDS = [doctor, split, keygen]
