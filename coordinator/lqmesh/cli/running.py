"""Commands that start from a scenario."""

import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from lqmesh.cli import options, printing
from lqmesh_agent.errors import InputError

if TYPE_CHECKING:
    from lqmesh.cluster.summary import Summary
    from lqmesh.scenario.model import Scenario

NO_CONSENSUS = 3
no_observer = click.option("--no-observer", is_flag=True, help="Record nothing.")
check = click.option("--check", is_flag=True, help="Exit with status 3 if there is no consensus.")


@click.command()
@click.argument("path", type=options.PATH, default="scenario.toml")
@click.option("--force", is_flag=True, help="Replace an existing file.")
def init(path: Path, force: bool) -> None:
    """Write a commented scenario to start from.

    \b
    Example:
      lqmesh init ring.toml
    """
    from importlib.resources import files

    from lqmesh.files import replacing

    path = path / "scenario.toml" if path.is_dir() else path
    if path.exists() and not force:
        raise InputError(f"{path} exists; choose another name, or replace it with --force")
    with replacing(path) as draft:
        draft.write_bytes(files("lqmesh.scenario").joinpath("template.toml").read_bytes())
    click.echo(f"Wrote {path}. Run it with: lqmesh run {path}")


def _catch_stop_signals() -> list[int]:
    """Collect signals instead of dying of them, so that the cluster is stopped in order."""
    caught: list[int] = []
    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: caught.append(number))
    return caught


@click.command()
@options.with_scenario
@options.out
@options.force
@no_observer
@check
@options.as_json
def run(
    scenario: "Scenario",
    out: Path | None,
    force: bool,
    no_observer: bool,
    check: bool,
    as_json: bool,
) -> None:
    """Run a scenario in the foreground, one process for each agent.

    \b
    Example:
      lqmesh run configs/paper.toml --speed 20 --out paper.sqlite
    """
    from lqmesh.cluster import crew, launch

    if no_observer and out:
        options.warn(f"warning: with --no-observer, nothing is written to {out}")
    caught = _catch_stop_signals()
    try:
        with printing.progress_bar(scenario.periods) as (progress, say):
            settings = launch.Options(
                out, not no_observer, force, None, options.BEGAN_S, say, progress
            )
            settings.interrupted = lambda: bool(caught)
            summary = launch.run(scenario, settings)
    except crew.Interrupted:
        sys.exit(128 + caught[0])
    cut_short = bool(caught) and summary.periods < (scenario.periods or 0)
    conclude(summary, scenario, as_json, check, 128 + caught[0] if cut_short else 0)


def conclude(
    summary: "Summary", scenario: "Scenario", as_json: bool, check: bool, status: int = 0
) -> None:
    from dataclasses import asdict

    if summary.recording_complete is False:
        options.warn("warning: the observer missed part of the run, so the recording has gaps")
    if as_json:
        options.print_json(asdict(summary))
    else:
        printing.print_summary(summary, scenario)
    failed = bool(summary.failures)
    sys.exit(status or int(failed) or (NO_CONSENSUS if check and not summary.consensus else 0))


@click.command()
@options.with_scenario
@click.option("--cluster", metavar="NAME", help="The cluster's name [default: the scenario's].")
@options.out
@options.force
@no_observer
def up(
    scenario: "Scenario", cluster: str | None, out: Path | None, force: bool, no_observer: bool
) -> None:
    """Start a cluster in the background, and return once it runs.

    \b
    Example:
      lqmesh up configs/live.toml --cluster lab
    """
    from lqmesh.cluster import crew, launch

    caught = _catch_stop_signals()
    settings = launch.Options(out, not no_observer, force, cluster, say=options.warn)
    settings.interrupted = lambda: bool(caught)
    try:
        entry = launch.up(scenario, settings)
    except crew.Interrupted:
        sys.exit(128 + caught[0])
    fields = [
        ("cluster", f"{entry.name}, with {printing.plural(len(scenario.network.ids), 'agent')}")
    ]
    paths = {"recording": entry.recording, "log": entry.log}
    printing.print_fields(fields + [(k, printing.near(path)) for k, path in paths.items() if path])


COMMANDS = [init, run, up]
