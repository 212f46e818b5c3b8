"""`sweep --vary`: its values, and its results."""

import csv
import json
import re
import sys
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, TextIO

from lqmesh.cli.terminal import options, printing
from lqmesh.cli.terminal.theory_tables import print_table
from lqmesh.hosts.on_dask import client_of
from lqmesh.scenario.scenario import Scenario
from lqmesh.simulation.study import Study, study
from lqmesh.util.files import replacing
from lqmesh.util.wording import number
from lqmesh.views.export import as_text
from lqmesh_agent.errors import InputError
from lqmesh_agent.log import printable


def parse_vary(text: str) -> tuple[str, Sequence[Any]]:
    """Read KEY=A,B,... or KEY=FIRST..LAST. Each value is TOML if it is that, and else text."""
    key, equals, values = (part.strip() for part in text.partition("="))
    if not (key and equals and values):
        raise InputError(
            f"--vary takes KEY=A,B or KEY=1..9, as in channel.delay=0,0.1, not {text!r}"
        )
    if ends := re.fullmatch(r"(-?\d{1,18})\.\.(-?\d{1,18})", values):
        return key, range(int(ends[1]), int(ends[2]) + 1)
    if isinstance(listed := options.parse_value(f"[{values}]"), list):
        return key, listed
    return key, [options.parse_value(part.strip()) for part in values.split(",")]


def run_study(
    scenario: Scenario,
    vary: Sequence[str],
    output: Path | None,
    form: str,
    scheduler: str | None,
    jobs: int | None,
) -> None:
    keys = dict(map(parse_vary, vary))
    if len(keys) < len(vary):
        raise InputError("--vary names a key twice; give all its values at once")
    if output and output.suffix.lower() not in (".csv", ".png", ".svg", ".pdf"):
        raise InputError(f"cannot tell the format of {output}; end it in .csv, .png, .svg or .pdf")
    if output and not output.absolute().parent.is_dir():
        raise InputError(f"cannot write {output}: its folder does not exist; choose another path")
    client, count = scheduler and client_of(scheduler), 1
    for values in keys.values():
        count *= len(values)
    with printing.progress_bar(count, "run") as (progress, _):
        found = study(scenario, keys, client=client, jobs=jobs, progress=progress)
    for note in found.notes:
        options.warn(note)
    if form == "json":
        options.print_json(asdict(found))
    elif form == "csv":
        _write_csv(found, sys.stdout)
    else:
        header, rows = found.table()
        print_table(header, ([printable(_cell(value)) for value in row] for row in rows))
    if output and found.runs:
        _save(found, output)
    if not found.complete:
        options.warn(f"Interrupted after {len(found.runs):,} of {count:,} runs.")
        sys.exit(130)
    sys.exit(all(run["error"] for run in found.runs))


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return number(value) if value is None or isinstance(value, float) else str(value)


def _write_csv(found: Study, file: TextIO) -> None:
    header, rows = found.table()
    for row in [header, *rows]:
        cells = (json.dumps(x) if isinstance(x, bool | list | dict) else x for x in row)
        csv.writer(file, lineterminator="\n").writerow(
            as_text(x) if isinstance(x, str) else x for x in cells
        )


def _save(found: Study, output: Path) -> None:
    if output.suffix.lower() == ".csv":
        with replacing(output) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            _write_csv(found, file)
    else:
        from lqmesh.views.plots import standard
        from lqmesh.views.plots.study import study_figure

        standard.save(study_figure(found), output)
