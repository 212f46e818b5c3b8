"""Commands that look at or change a running cluster."""

from typing import TYPE_CHECKING, Any

import click

from lqmesh.cli import options
from lqmesh.cli.options import parse_id

if TYPE_CHECKING:
    from lqmesh.cluster.live import Cluster

agent_id = click.argument("agent_id", metavar="ID", type=parse_id)
one = click.argument("one", metavar="A", type=parse_id)
other = click.argument("other", metavar="B", type=parse_id)


def _find(name: str | None) -> "Cluster":
    from lqmesh.cluster import live, registry

    return live.Cluster(registry.find(name))


@click.command()
@options.cluster
@options.as_json
def status(cluster: str | None, as_json: bool) -> None:
    """Show each agent of a running cluster.

    \b
    Example:
      lqmesh status --json
    """
    found = _find(cluster).status()
    if as_json:
        options.print_json(found)
        return
    from rich.console import Console

    from lqmesh.cli.status_table import status_table

    Console().print(status_table(found))


@click.command()
@agent_id
@options.cluster
def kill(agent_id: str, cluster: str | None) -> None:
    """Kill an agent with SIGKILL. Its neighbors find out by themselves.

    \b
    Example:
      lqmesh kill 3
    """
    _find(cluster).kill(agent_id)
    click.echo(f"Killed agent {agent_id}.")


@click.command()
@agent_id
@options.cluster
def leave(agent_id: str, cluster: str | None) -> None:
    """Have an agent tell its neighbors that it goes, and end.

    \b
    Example:
      lqmesh leave 3
    """
    _find(cluster).leave(agent_id)
    click.echo(f"Agent {agent_id} has left.")


@click.command()
@agent_id
@click.option(
    "--state", required=True, type=options.parse_state, metavar="X", help="As in 5 or 1,2."
)
@click.option("--neighbors", default="", metavar="A,B", help="The agents to link with.")
@click.option("--q", type=float, help="Its own state weight.")
@click.option("--r", type=float, help="Its own input weight.")
@click.option("--alpha", type=float, help="Its own discount rate.")
@options.cluster
def spawn(
    agent_id: str, state: tuple[float, ...], neighbors: str, cluster: str | None, **own: Any
) -> None:
    """Start a new agent, which knows only its neighbors' addresses.

    \b
    Example:
      lqmesh spawn 7 --state 5 --neighbors 2,4
    """
    import csv

    from lqmesh.scenario import problems, schema

    weights = problems.validate(schema.Agent, own).model_dump(exclude_none=True)
    names = [parse_id(name) for name in next(csv.reader([neighbors], skipinitialspace=True), [])]
    pid = _find(cluster).spawn(agent_id, state, names, **weights)
    click.echo(f"Agent {agent_id} has joined, with pid {pid}.")


@click.command()
@one
@other
@options.cluster
def link(one: str, other: str, cluster: str | None) -> None:
    """Link two agents, from the same period at both ends.

    \b
    Example:
      lqmesh link 1 4
    """
    _find(cluster).link(one, other)
    click.echo(f"Linked {one} and {other}.")


@click.command()
@one
@other
@options.cluster
def unlink(one: str, other: str, cluster: str | None) -> None:
    """Cut the link between two agents.

    \b
    Example:
      lqmesh unlink 1 2
    """
    _find(cluster).unlink(one, other)
    click.echo(f"Unlinked {one} and {other}.")


@click.command()
@options.cluster
def down(cluster: str | None) -> None:
    """Stop a cluster, and clean up after whatever crashed.

    \b
    Example:
      lqmesh down --cluster lab
    """
    from lqmesh.cli.printing import near
    from lqmesh.cluster import live, registry

    entry = registry.find(cluster, even_dead=True)
    live.Cluster(entry).down()
    recording = f" The recording is {near(entry.recording)}." if entry.recording else ""
    click.echo(f"Stopped {entry.name}.{recording}")


COMMANDS = [status, kill, leave, spawn, link, unlink, down]
