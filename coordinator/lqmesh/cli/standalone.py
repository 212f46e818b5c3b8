"""Commands that start one process, with no launcher."""

from pathlib import Path
from typing import Any

import click

from lqmesh.cli.terminal import options
from lqmesh_agent.errors import InputError, RunError


@click.command()
@click.argument("file", type=options.PATH, required=False)
@click.option("--id", metavar="ID", help="This agent's id.")
@click.option("--listen", metavar="ADDRESS", help="Its own address: HOST:PORT or ipc://PATH.")
@click.option("--advertise", metavar="ADDRESS", help="The address that others dial, if it differs.")
@click.option("--neighbor", "neighbors", multiple=True, metavar="ADDRESS", help="Repeat for each.")
@click.option("--state", type=options.parse_state, metavar="X", help="As in 5 or 1,2.")
@options.weights
@click.option("--period", type=float, metavar="T", help="The sampling period.")
@click.option(
    "--speed", type=options.parse_speed, metavar="S", help='1 is real time; "max" is lockstep.'
)
@click.option("--duration", type=float, metavar="D", help="The model time at which the run ends.")
@click.option(
    "--timeout", type=float, metavar="SECONDS", help="The silence that evicts a neighbor."
)
@click.option(
    "--patience", type=float, metavar="SECONDS", help="The wait for neighbors at the start."
)
@click.option("--heal", is_flag=True, default=None, help="Link with a lost neighbor's neighbors.")
@click.option("--run", metavar="NAME", help="Link only with agents of this run.")
@click.option("--key", metavar="FILE", help="The cluster's agent.key.")
@click.option(
    "--insecure", is_flag=True, default=None, help="Listen beyond loopback without a key."
)
@options.as_json
def agent(file: Path | None, as_json: bool, **flags: Any) -> None:
    """Start one agent, from flags or from a small file of its own.

    It may start before or after its neighbors. Ctrl-C makes it leave.

    \b
    Example:
      lqmesh agent --id a --listen 127.0.0.1:7001 --neighbor 127.0.0.1:7002 \\
        --state 1 --q 2 --r 1 --alpha 0.01 --period 0.1
    """
    from lqmesh.loading.agent_file import load_agent
    from lqmesh.util.wording import number
    from lqmesh_agent.runtime.standalone import run_alone

    flags["neighbors"] = [part for text in flags["neighbors"] for part in text.split(",")] or None
    settings = load_agent(file, {k: v for k, v in flags.items() if v is not None})
    config, status = settings.config, run_alone(*settings)
    if as_json:
        options.print_json(
            {key: status[key] for key in ("id", "period", "state", "neighbors", "counts")}
        )
    else:
        click.echo(
            f"Agent {config.id}: period {status['period']}, state {number(status['state'], 12)}."
        )


@click.command()
@click.argument("addresses", metavar="[ADDRESS]...", nargs=-1)
@options.cluster
@options.key
@options.out
@options.force
@click.option("--resume", is_flag=True, help="Go on with the cluster's own recording.")
@click.option("--tolerance", default=1e-3, show_default=True, help="What counts as consensus.")
def observe(
    addresses: tuple[str, ...],
    cluster: str | None,
    key: Path | None,
    out: Path | None,
    force: bool,
    resume: bool,
    tolerance: float,
) -> None:
    """Record a running cluster, found from any one agent's address.

    Without an address, it observes a cluster that `lqmesh up` started.

    \b
    Example:
      lqmesh observe 127.0.0.1:7001 --out lab.sqlite
      lqmesh observe --cluster ring --resume
    """
    from lqmesh.cli.terminal.printing import gap_fields
    from lqmesh.hosts import registry
    from lqmesh.observer import process
    from lqmesh.recording.reader import Recording
    from lqmesh.results.gaps import find_gaps
    from lqmesh_agent.process.parent import ParentPipe

    if not resume:
        out = _observe(addresses, cluster, key, out, force, tolerance)
    else:
        entry = registry.find(cluster, even_dead=True)
        if addresses or not entry.recording or (out and str(out.absolute()) != entry.recording):
            raise InputError(
                "--resume goes on with the recording that `up` or `run` began for a cluster; "
                "to begin a new one, leave it out"
            )
        if entry.observed:
            raise InputError(
                f"{entry.name!r} has an observer already, with pid {entry.observer_pid}"
            )
        Recording(out := Path(entry.recording)).close()
        options.warn(f"Recording to {out} again, until the run ends or Ctrl-C.")
        process.record(entry, ParentPipe())
    with Recording(out) as recording:
        if not recording.extent():
            raise RunError(f"no row came, so {out} is empty; check the address and the key")
        for name, text in gap_fields(find_gaps(recording)):
            options.warn(f"{name}: {text}")


def _observe(
    addresses: tuple[str, ...],
    cluster: str | None,
    key: Path | None,
    out: Path | None,
    force: bool,
    tolerance: float,
) -> Path:
    """Make a new recording, and return its path."""
    from lqmesh.hosts import registry
    from lqmesh.observer.loop import Observer
    from lqmesh.recording import writer
    from lqmesh.scenario import diagnostics, schema
    from lqmesh_agent.process.parent import ParentPipe
    from lqmesh_agent.process.run_dir import raise_descriptor_limit
    from lqmesh_agent.process.signals import StopSignals
    from lqmesh_agent.transport import keys, probes
    from lqmesh_agent.transport.addresses import normalize

    diagnostics.validate(schema.Run, {"tolerance": tolerance})
    seeds, entry = tuple(map(normalize, addresses)), None if addresses else registry.find(cluster)
    secret = keys.Key.load(key, keys.OBSERVER, keys.OPERATOR) if key else None
    if entry:
        secret = entry.key(keys.OBSERVER)
    elif rejection := probes.rejection(seeds[0], secret):
        raise InputError(rejection)
    out = out or writer.fresh_path("observed")
    writer.NewRecording(out, {"name": out.stem, "tolerance": tolerance}, force=force).keep()
    raise_descriptor_limit()
    signals = StopSignals.of_process()
    observer = Observer(out, ParentPipe(), cluster=entry, addresses=seeds, key=secret)
    options.warn(f"Recording to {out}, until the run ends or Ctrl-C.")
    observer.run(signals)
    return out


COMMANDS = [agent, observe]
