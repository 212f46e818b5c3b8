"""The `lqmesh` command. Each subcommand imports what it needs only when it runs."""

import gc
import io
import os
import sys
from typing import Any

import click

from lqmesh.cli import clusters, machines, predict, recordings, run, scenarios, standalone, view
from lqmesh.cli.terminal import options
from lqmesh_agent import __version__
from lqmesh_agent.errors import LqmeshError


class _Main(click.Group):
    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except LqmeshError as error:
            options.warn(f"error: {error}")
            sys.exit(error.exit_status)
        except KeyboardInterrupt:
            sys.exit(130)
        finally:
            gc.freeze()  # skip the last garbage collection, which is slow

    def list_commands(self, context: click.Context) -> list[str]:
        return list(self.commands)


@click.group(cls=_Main, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="lqmesh")
def main() -> None:
    """Distributed LQ consensus control, with each agent in a process of its own.

    \b
    Example:
      lqmesh init ring.toml
      lqmesh run ring.toml --out ring.sqlite
      lqmesh plot ring.sqlite -o ring.png
    """
    gc.set_threshold(20_000)  # the default collects a hundred times while the imports load
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an id may not fit the locale
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # the search reads every package
    # A thread for each core takes longer to start than most commands' algebra.
    if click.get_current_context().invoked_subcommand not in ("analyze", "simulate", "report"):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


for module in scenarios, run, clusters, standalone, machines, predict, recordings, view:
    for command in module.COMMANDS:
        main.add_command(command)
