"""Commands that read a recording."""

import sys
from pathlib import Path

import click

from lqmesh.cli import options
from lqmesh_agent.errors import InputError

run_path = click.argument("path", metavar="RUN", type=options.PATH)


def _spare(recording: Path, output: Path) -> None:
    if output.exists() and recording.exists() and output.samefile(recording):
        raise InputError(f"{output} is the recording itself; choose another path")


@click.command()
@run_path
@click.option(
    "-o", "--output", type=options.PATH, default="-", help="A CSV file [default: stdout]."
)
def export(path: Path, output: Path) -> None:
    """Write one row for each agent at each boundary, at full precision.

    \b
    Example:
      lqmesh export paper.sqlite -o paper.csv
    """
    from lqmesh.files import replacing
    from lqmesh.recording.reader import Recording
    from lqmesh.views.export import write_csv

    _spare(path, output)
    with Recording(path) as recording:
        if str(output) == "-":
            write_csv(recording, sys.stdout)
            return
        with replacing(output) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            rows = write_csv(recording, file)
    options.warn(f"Wrote {rows:,} rows to {output}.")


@click.command()
@run_path
@click.option(
    "-o", "--output", type=options.PATH, help="A PNG, SVG or PDF file [default: RUN.png]."
)
def plot(path: Path, output: Path | None) -> None:
    """Draw the exact trajectories, the inputs and the disagreement.

    \b
    Example:
      lqmesh plot paper.sqlite -o paper.pdf
    """
    from lqmesh.recording.reader import Recording
    from lqmesh.views import plot

    with Recording(path) as recording:
        output = output or path.with_suffix(".png")
        _spare(path, output)
        plot.check_format(output)
        plot.save(plot.time_figure(recording), output)
    options.warn(f"Wrote {output}.")


COMMANDS = [export, plot]
