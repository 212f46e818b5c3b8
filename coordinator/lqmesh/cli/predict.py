"""Commands that need no process: predict a scenario, or play it in this one."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from lqmesh.cli.terminal import options
from lqmesh.cli.terminal.options import check
from lqmesh.cli.terminal.printing import exit_with_verdict, print_result, warn_of_outcome
from lqmesh_agent.errors import InputError

if TYPE_CHECKING:
    from lqmesh.scenario.scenario import Scenario

COST = click.Choice(["neighborhood", "edge"])
POSITIVE = click.FloatRange(0, 1e150, min_open=True)


@click.command()
@options.with_scenario
@options.as_json
def analyze(scenario: "Scenario", as_json: bool) -> None:
    """Predict a run, and compare its cost with the centralized optimum.

    \b
    Example:
      lqmesh analyze configs/paper.toml
    """
    from lqmesh.cli.terminal.theory_tables import print_analysis
    from lqmesh.theory import analysis

    found = analysis.analyze(scenario)
    if as_json:
        options.print_json(asdict(found))
    else:
        print_analysis(found, scenario.run.tolerance)


def _numbers(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


@click.command()
@options.with_scenario
@click.argument("parameter", type=click.Choice(["period", "q", "r", "alpha"]), default="period")
@click.option(
    "--from", "low", type=POSITIVE, help="The least value [default: a tenth of the scenario's]."
)
@click.option("--to", "high", type=POSITIVE, help="The greatest [default: a hundred times it].")
@click.option(
    "--points", type=click.IntRange(2, 10_000), default=19, help="How many, in equal ratios."
)
@click.option("--values", type=_numbers, metavar="A,B,...", help="These values, not a range.")
@click.option("--cost", type=COST, default="neighborhood", show_default=True)
@click.option("--deadline", type=POSITIVE, help="Name the longest period that agrees by this time.")
@click.option("--cost-ratio", type=POSITIVE, help="Name the longest period within this cost ratio.")
@click.option(
    "-o", "--output", type=options.PATH, help="A PNG, SVG or PDF plot; with --vary, or a CSV file."
)
@click.option(
    "--vary", multiple=True, metavar="KEY=VALUES", help="Simulate A,B,... or 1..9 of any key."
)
@click.option("--csv", "as_csv", is_flag=True, help="With --vary, print CSV.")
@click.option(
    "--jobs", type=click.IntRange(1), help="With --vary, how many at once [default: all cores]."
)
@options.scheduler
@options.as_json
def sweep(
    scenario: "Scenario",
    parameter: str,
    low: float | None,
    high: float | None,
    points: int,
    values: list[float] | None,
    output: Path | None,
    vary: tuple[str, ...],
    as_csv: bool,
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
    **demands: Any,
) -> None:
    """Predict time, messages and cost over a range of period, q, r or alpha.

    With --vary, simulate every combination of any keys instead.

    \b
    Example:
      lqmesh sweep configs/paper.toml period --deadline 30 -o sweep.png
      lqmesh sweep configs/paper.toml --vary channel.loss=0,0.3,0.6 --vary channel.seed=1..20
    """
    if vary:
        from lqmesh.cli.terminal.studies import run_study

        if low or high or values or demands["deadline"] or demands["cost_ratio"]:
            raise InputError(
                "--vary takes its own values; leave out --from, --to, --values and the demands"
            )
        run_study(
            scenario,
            vary,
            output,
            "json" if as_json else "csv" if as_csv else "table",
            scheduler,
            jobs,
        )
        return
    if as_csv or jobs or scheduler:
        raise InputError("--csv, --jobs and --scheduler go with --vary")
    import numpy as np

    from lqmesh.cli.terminal.theory_tables import print_sweep
    from lqmesh.theory import sweep

    own = getattr(scenario.control, parameter)
    if own is None:
        raise InputError(
            f"this scenario has a matrix in place of {parameter}; sweep period or alpha"
        )
    spaced = np.geomspace(low or own / 10, high or own * 100, points)
    found = sweep.sweep(
        scenario, parameter, values or [float(f"{v:.6g}") for v in spaced], **demands
    )
    if output:
        from lqmesh.views.plots import standard
        from lqmesh.views.plots.sweep import sweep_figure

        standard.check_format(output)
        standard.save(sweep_figure(found), output)
    if as_json:
        options.print_json(asdict(found))
    else:
        print_sweep(found, bool(demands["deadline"] or demands["cost_ratio"]))


@click.command()
@options.with_scenario
@options.out
@options.force
@click.option("--no-record", "--no-observer", is_flag=True, help="Record nothing.")
@click.option("--centralized", type=COST, help="Run u = −γ*Lx, with the best γ for this cost.")
@check
@options.as_json
def simulate(
    scenario: "Scenario",
    out: Path | None,
    force: bool,
    no_record: bool,
    centralized: str | None,
    check: bool,
    as_json: bool,
) -> None:
    """Play a scenario in one process, with the same recording as `run`.

    \b
    Example:
      lqmesh simulate configs/plug-and-play.toml --out sim.sqlite
    """
    from lqmesh.recording.writer import fresh_path
    from lqmesh.simulation.simulate import simulate

    warn_of_outcome(scenario)
    out = None if no_record else out or fresh_path(scenario.name)
    summary = simulate(
        scenario,
        out,
        force=force,
        centralized=centralized,
        say=options.warn,
        began_s=options.BEGAN_S,
    )
    print_result(summary, scenario, as_json)
    exit_with_verdict(summary, check)


COMMANDS = [analyze, sweep, simulate]
