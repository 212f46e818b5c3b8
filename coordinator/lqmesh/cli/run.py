"""Commands that start from a scenario."""

import functools
import signal
import sys
import time
from contextlib import closing
from typing import TYPE_CHECKING, Any

import click

from lqmesh.cli.terminal import options, printing
from lqmesh.cli.terminal.options import check
from lqmesh.cli.terminal.printing import (
    exit_with_verdict,
    print_result,
    warn_of_outcome,
)
from lqmesh.cli.view import Viewer, control, no_browser
from lqmesh.util.wording import plural
from lqmesh_agent.errors import InputError
from lqmesh_agent.process.signals import handled_signals

if TYPE_CHECKING:
    from lqmesh.cluster.launch import Options
    from lqmesh.scenario.scenario import Scenario


def with_launch(command: options.Command) -> options.Command:
    """Give a command the options of a launch, as one `settings`, and catch its stop signals."""

    @options.out
    @options.force
    @click.option("--no-observer", is_flag=True, help="Record nothing.")
    @options.scheduler
    @options.workers
    @click.option("--local", is_flag=True, help="Run on this machine, whatever [hosts] says.")
    @options.insecure
    @click.option("--view", is_flag=True, help="Serve the live page too.")
    @control
    @no_browser
    @functools.wraps(command)
    def launch(
        scenario: "Scenario",
        no_observer: bool,
        view: bool,
        control: bool,
        no_browser: bool,
        **given: Any,
    ) -> None:
        from lqmesh.cluster.launch import Options
        from lqmesh.hosts.session import Interrupted

        own = {name: given.pop(name) for name in list(given) if name in Options.__annotations__}
        settings = Options(
            observer=not no_observer, began_s=options.BEGAN_S, say=options.warn, **own
        )
        if no_observer and settings.out:
            options.warn(f"warning: with --no-observer, nothing is written to {settings.out}")
        if view or control:
            if no_observer:
                raise InputError("the page reads the recording, so --view needs the observer")
            settings.show = Viewer(control, no_browser).start
        warn_of_outcome(scenario)
        caught = _catch_stop_signals()
        settings.interrupted = lambda: bool(caught)
        try:
            command(scenario, settings, **given)
        except Interrupted:
            sys.exit(128 + caught[0])

    return launch


def with_prestart(command: options.Command) -> options.Command:
    """Start the supervisor and the observer before its scenario is loaded, which takes about as long."""

    @functools.wraps(command)
    def start(**given: Any) -> None:
        from lqmesh.hosts.prestart import OBSERVER, Prestarted
        from lqmesh_agent.process.spawn import SUPERVISOR

        modules = [SUPERVISOR] if given["no_observer"] else [OBSERVER, SUPERVISOR]
        with closing(Prestarted(*modules)) as prestarted:
            command(prestarted=prestarted, **given)

    return start


def _catch_stop_signals() -> list[int]:
    """Collect signals instead of dying of them, so that the cluster is stopped in order."""
    caught: list[int] = []
    for number in handled_signals():
        signal.signal(number, lambda number, _: caught.append(number))
    return caught


@click.command()
@with_prestart
@options.with_scenario
@with_launch
@check
@options.as_json
def run(scenario: "Scenario", settings: "Options", check: bool, as_json: bool) -> None:
    """Run a scenario in the foreground, one process for each agent.

    \b
    Example:
      lqmesh run configs/paper.toml --speed 20 --out paper.sqlite
    """
    from lqmesh.cluster import launch
    from lqmesh.hosts import session

    with printing.progress_bar(scenario.periods) as (settings.progress, settings.say):
        summary = launch.run(scenario, settings)
    print_result(summary, scenario, as_json)
    if settings.interrupted() and summary.periods < (scenario.periods or 0):
        raise session.Interrupted
    if settings.show and not settings.interrupted():
        options.warn("The page stays up until Ctrl-C.")
        while not settings.interrupted():
            time.sleep(0.1)
    exit_with_verdict(summary, check)


@click.command()
@options.with_scenario
@click.option("--cluster", metavar="NAME", help="The cluster's name [default: the scenario's].")
@with_launch
def up(scenario: "Scenario", settings: "Options") -> None:
    """Start a cluster in the background, and return once it runs.

    \b
    Example:
      lqmesh up configs/live.toml --cluster lab
    """
    from lqmesh.cluster import launch

    entry = launch.up(scenario, settings)
    fields = [("cluster", f"{entry.name}, with {plural(len(scenario.network.ids), 'agent')}")]
    paths = {"recording": entry.recording, "log": entry.log}
    printing.print_fields(fields + [(k, printing.near(path)) for k, path in paths.items() if path])


COMMANDS = [run, up]
