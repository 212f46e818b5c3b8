"""Commands that look at or change a running cluster."""

import functools
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lqmesh.cli.terminal import options
from lqmesh.cli.terminal.options import parse_id

if TYPE_CHECKING:
    from lqmesh.cluster.live import Cluster

agent_id = click.argument("agent_id", metavar="ID", type=parse_id)
one = click.argument("one", metavar="A", type=parse_id)
other = click.argument("other", metavar="B", type=parse_id)
directed = click.option(
    "--directed/--two-way", default=None, help="Only B hears A [default: as the graph]."
)


def with_cluster(command: options.Command) -> options.Command:
    """Give a command the options that pick a cluster, as one `cluster`."""

    @options.cluster
    @click.option("--address", help="Any agent of a cluster that was started by hand.")
    @options.key
    @functools.wraps(command)
    def find(cluster: str | None, address: str | None, key: Path | None, **others: Any) -> None:
        from lqmesh.cluster import live
        from lqmesh.hosts import registry
        from lqmesh_agent.transport import addresses, keys

        if address is None:
            found = live.Cluster(registry.find(cluster, even_dead=command.__name__ == "down"))
        else:
            secret = keys.Key.load(key, keys.OPERATOR) if key else None
            found = live.Cluster(
                registry.Entry(address), address=addresses.normalize(address), key=secret
            )
        command(cluster=found, **others)

    return find


@click.command()
@with_cluster
@options.as_json
@click.option("--watch", is_flag=True, help="Keep it up to date, with the trend and the events.")
def status(cluster: "Cluster", as_json: bool, watch: bool) -> None:
    """Show each agent of a running cluster.

    \b
    Example:
      lqmesh status --watch
    """
    if as_json:
        options.print_json(cluster.status())
        return
    from rich.console import Console

    from lqmesh.cli.terminal import status_table

    if watch:
        status_table.watch(cluster.status, Console())
    else:
        Console().print(status_table.status_table(cluster.status()), crop=False)


@click.command()
@agent_id
@with_cluster
def kill(agent_id: str, cluster: "Cluster") -> None:
    """Kill an agent with SIGKILL. Its neighbors find out by themselves.

    \b
    Example:
      lqmesh kill 3
    """
    cluster.kill(agent_id)
    click.echo(f"Killed agent {agent_id}.")


@click.command()
@agent_id
@with_cluster
def leave(agent_id: str, cluster: "Cluster") -> None:
    """Have an agent tell its neighbors that it goes, and end.

    \b
    Example:
      lqmesh leave 3
    """
    cluster.leave(agent_id)
    click.echo(f"Agent {agent_id} has left.")


@click.command()
@agent_id
@click.option(
    "--state", required=True, type=options.parse_state, metavar="X", help="As in 5 or 1,2."
)
@click.option("--neighbors", default="", metavar="A,B", help="The agents to link with.")
@click.option("--hears", default="", metavar="A,B", help="Agents that only it listens to.")
@click.option("--heard-by", default="", metavar="A,B", help="Agents that only listen to it.")
@click.option("--weight", type=float, metavar="W", help="The weight of its links [default: 1].")
@options.weights
@click.option("--offset", type=options.parse_state, metavar="X", help="Its place in a formation.")
@click.option("--leader", is_flag=True, default=None, help="It holds its state.")
@click.option("--plant", metavar="NAME", help="A kind, or file.py:Class for a real plant.")
@click.option("--host", help="Where it runs [default: beside its first neighbor].")
@with_cluster
def spawn(agent_id: str, state: tuple[float, ...], cluster: "Cluster", **own: Any) -> None:
    """Start a new agent, which knows only its neighbors' addresses.

    \b
    Example:
      lqmesh spawn 7 --state 5 --neighbors 2,4
    """
    import csv

    source, _, name = (own["plant"] or "").rpartition(":")
    if source.endswith(".py"):
        own["plant"] = f"{Path(source).absolute()}:{name}"
    for key in "neighbors", "hears", "heard_by":
        own[key] = list(map(parse_id, next(csv.reader([own[key]], skipinitialspace=True), [])))
    pid = cluster.spawn(agent_id, state, **own)
    click.echo(f"Agent {agent_id} has joined, with pid {pid}.")


@click.command()
@one
@other
@click.option("--weight", type=float, default=1.0, metavar="W", help="[default: 1]")
@directed
@with_cluster
def link(one: str, other: str, weight: float, directed: bool | None, cluster: "Cluster") -> None:
    """Link two agents, from the same period at both ends.

    \b
    Example:
      lqmesh link 1 4
    """
    cluster.link(one, other, weight, directed)
    click.echo(f"Linked {one} and {other}.")


@click.command()
@one
@other
@directed
@with_cluster
def unlink(one: str, other: str, directed: bool | None, cluster: "Cluster") -> None:
    """Cut the link between two agents.

    \b
    Example:
      lqmesh unlink 1 2
    """
    cluster.unlink(one, other, directed)
    click.echo(f"Unlinked {one} and {other}.")


@click.command()
@agent_id
@options.weights
@click.option("--Q", "Q", type=json.loads, metavar="MATRIX", help="For a linear plant, as JSON.")
@click.option("--R", "R", type=json.loads, metavar="MATRIX", help="For a linear plant, as JSON.")
@with_cluster
def tune(agent_id: str, cluster: "Cluster", **weights: Any) -> None:
    """Give a running agent new weights. It alone recomputes its gain.

    \b
    Example:
      lqmesh tune 1 --q 8
    """
    from lqmesh.util.wording import number

    gains = "".join(
        f", {k} = {number(v, 12)}" for k, v in cluster.tune(agent_id, **weights).items()
    )
    click.echo(f"Agent {agent_id} has new weights{gains}.")


@click.command()
@with_cluster
def down(cluster: "Cluster") -> None:
    """Stop a cluster, and clean up after whatever crashed.

    \b
    Example:
      lqmesh down --cluster lab
    """
    from lqmesh.cli.terminal.printing import gap_fields, near, print_fields

    gaps = cluster.down()
    recording = f" The recording is {near(cluster.recording)}." if cluster.recording else ""
    click.echo(f"Stopped {cluster.name}.{recording}")
    if gaps:
        print_fields(gap_fields(gaps))


COMMANDS = [status, kill, leave, spawn, link, unlink, tune, down]
