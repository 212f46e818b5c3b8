"""Commands that read a recording."""

import sys
from pathlib import Path

import click

from lqmesh.cli.terminal import options
from lqmesh_agent.errors import InputError

run_path = click.argument("path", metavar="RUN", type=options.PATH)


def refuse_overwrite(recording: Path, output: Path) -> None:
    if output.exists() and recording.exists() and output.samefile(recording):
        raise InputError(f"{output} is the recording itself; choose another path")


@click.command()
@run_path
@click.option(
    "-o", "--output", type=options.PATH, default="-", help="A .csv, .npz, .mat or .parquet file."
)
@click.option("--events", is_flag=True, help="Write the events, as CSV, in place of the states.")
def export(path: Path, output: Path, events: bool) -> None:
    """Write each agent's state at each boundary, at full precision. Without -o, print CSV.

    \b
    Example:
      lqmesh export paper.sqlite -o paper.csv
    """
    from lqmesh.recording.reader import Recording
    from lqmesh.util.files import replacing
    from lqmesh.views import arrays, export

    refuse_overwrite(path, output)
    binary = {
        ".npz": arrays.write_arrays,
        ".mat": arrays.write_arrays,
        ".parquet": arrays.write_parquet,
    }
    suffix, write_text = output.suffix.lower(), export.write_events if events else export.write_csv
    if suffix not in ("", ".csv", ".txt", *([] if events else binary)):
        raise InputError(
            f"cannot tell the format of {output}; end it in {', '.join(['.csv', *([] if events else binary)])}"
        )
    with Recording(path) as recording:
        if str(output) == "-":
            write_text(recording, sys.stdout)
            return
        with replacing(output) as draft:
            if suffix in binary:
                binary[suffix](recording, draft)
            else:
                with draft.open("w", encoding="utf-8", newline="") as file:
                    write_text(recording, file)
    options.warn(f"Wrote {output}.")


@click.command()
@run_path
@click.argument("other", metavar="[OVERLAY]", type=options.PATH, required=False)
@click.option("-o", "--output", type=options.PATH, help="PNG, SVG or PDF; GIF or MP4 to animate.")
@click.option("--plane", is_flag=True, help="Draw the paths of the first two coordinates.")
def plot(path: Path, other: Path | None, output: Path | None, plane: bool) -> None:
    """Draw the exact trajectories, the inputs and the disagreement, over a second run if given.

    \b
    Example:
      lqmesh plot paper.sqlite -o paper.pdf
    """
    from contextlib import nullcontext

    from lqmesh.recording.reader import Recording
    from lqmesh.views.plots import plane as planar
    from lqmesh.views.plots import standard

    with Recording(path) as recording, Recording(other) if other else nullcontext() as overlay:
        output = output or path.with_suffix(".png")
        refuse_overwrite(path, output)
        standard.check_format(output, standard.FORMATS + planar.ANIMATIONS)
        if output.suffix.lower() in planar.ANIMATIONS:
            planar.animate(recording, output)
        else:
            standard.save(
                (planar.plane_figure if plane else standard.time_figure)(recording, overlay), output
            )
    options.warn(f"Wrote {output}.")


@click.command()
@run_path
@click.option(
    "--load-laws", is_flag=True, help="Run the user's laws that it names, to check them too."
)
@options.as_json
def verify(path: Path, load_laws: bool, as_json: bool) -> None:
    """Recompute every step from the samples that its agent really used.

    \b
    Example:
      lqmesh verify paper.sqlite
    """
    from dataclasses import asdict

    from lqmesh.cli.terminal.printing import print_fields
    from lqmesh.recording.reader import Recording
    from lqmesh.results import verification

    with Recording(path) as recording:
        found = verification.verify(recording, load_laws=load_laws)
    if as_json:
        options.print_json(asdict(found))
    else:
        print_fields(found.in_words())
    sys.exit(not found.ok)


COMMANDS = [export, plot, verify]
