"""Results in words, for a person at a terminal."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from lqmesh.cli.terminal import options, printing
from lqmesh.cli.terminal.options import warn
from lqmesh.util.wording import number, plural, short_name, some
from lqmesh_agent.log import printable

if TYPE_CHECKING:
    from lqmesh.results.gaps import Gap
    from lqmesh.results.summary import Summary
    from lqmesh.scenario.scenario import Scenario

MAX_LISTED = 12


def near(path: str) -> str:
    """Return a path as short as the working directory allows."""
    relative = os.path.relpath(path)
    return path if relative.startswith("..") else relative


def print_fields(fields: list[tuple[str, str]]) -> None:
    width = max(len(name) for name, _ in fields)
    for name, text in fields:
        click.echo(f"{click.style(printable(name).ljust(width), bold=True)}  {printable(text)}")


def gap_fields(gaps: "list[Gap]") -> list[tuple[str, str]]:
    from lqmesh.results.gaps import in_words

    return [("gap", line) for line in in_words(gaps)]


def _goal_fields(summary: "Summary", tolerance: float) -> list[tuple[str, str]]:
    goal, spread = summary.goal, f"disagreement {number(summary.disagreement, 3)}"
    if goal["name"] == "none":
        return [("goal", f"none ({spread})")]
    if goal["name"] == "consensus":
        name = "consensus"
        fields = [
            (name, f"{'yes' if summary.consensus else 'no'} ({spread}, tolerance {tolerance:g})")
        ]
        fields += [("agreed value", number(summary.consensus_value))] * summary.consensus
    else:
        name, verdict = (
            "goal",
            {True: "reached", False: "not reached", None: "unknown"}[goal["reached"]],
        )
        distance = f"distance {number(goal['distance'], 3)}, tolerance {tolerance:g}"
        fields = [(name, f"{short_name(goal['name'])}, {verdict} ({distance})")]
    return fields + ([] if goal["time"] is None else [(f"time to {name}", f"{goal['time']:g} s")])


def print_summary(summary: "Summary", scenario: "Scenario") -> None:
    pace = f"{plural(summary.periods, 'period')} in {summary.run_seconds:.2f} s"
    fields = [("run", f"{plural(summary.agents, 'agent')}, {pace}")]
    if summary.gain:
        fields.append(("gain", number(summary.gain, 12)))
    fields += _goal_fields(summary, scenario.run.tolerance)
    fields += (
        [("note", summary.goal["note"])]
        if "note" in summary.goal and "goal" not in summary.failures
        else []
    )
    if scenario.safety:
        closest = (
            "unknown without a whole recording"
            if summary.closest is None
            else f"{summary.closest:.6g}"
        )
        fields.append(("closest", f"{closest} (safe distance {scenario.safety.distance:g})"))
    if summary.jammed:
        fields.append(("jammed", f"others or obstacles block {some(summary.jammed)}"))
    if summary.messages is not None and any(model.has_own_law for model in set(scenario.models)):
        fields.append(("messages", f"{summary.messages:,}"))
    if summary.costs:
        fields.append(
            ("cost", ", ".join(f"{number(v)} ({name})" for name, v in summary.costs.items()))
        )
    for i, part in enumerate(summary.parts[:MAX_LISTED] if len(summary.parts) > 1 else [], 1):
        verdict = f"on {number(part.value)}" if part.consensus else f"{part.disagreement:.3g} apart"
        fields.append((f"part {i}", f"{plural(len(part.agents), 'agent')}, {verdict}"))
    troubles = {
        "held sample": summary.held_samples,
        "eviction": summary.evictions,
        "overrun": summary.overruns,
    }
    counted = ", ".join(plural(count, noun) for noun, count in troubles.items() if count)
    fields.append(
        ("exact", ("yes" if summary.exact else "no") + (f" ({counted})" if counted else ""))
    )
    failed: dict[str, list[str]] = {}
    for name, reason in summary.failures.items():
        failed.setdefault(reason, []).append(name)
    for reason, names in failed.items():
        who = "" if names == ["goal"] else f"agent {names[0] if len(names) == 1 else some(names)}: "
        fields.append(("failed", who + reason))
    if summary.recording:
        fields.append(("recording", near(summary.recording)))
        fields += gap_fields(summary.gaps)
    else:
        listed = [f"{name}: {number(x)}" for name, x in list(summary.final.items())[:MAX_LISTED]]
        more = ", … (--json has all)" * (summary.agents > MAX_LISTED)
        fields.append(("final states", ", ".join(listed) + more))
    print_fields(fields)


@contextmanager
def progress_bar(
    total: int | None, noun: str = "period"
) -> Iterator[tuple[Callable[[int], None] | None, Callable[[str], None]]]:
    """Yield a function that moves the bar, and one that prints a line above it."""
    if not sys.stderr.isatty():
        yield None, warn
        return
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    columns = noun, MofNCompleteColumn(), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task("", total=total)
        yield (lambda step: bar.update(task, completed=step)), console.print


NO_CONSENSUS = 3


def warn_of_outcome(scenario: "Scenario") -> None:
    from lqmesh.results.prediction import outcome_warnings

    for warning in outcome_warnings(scenario):
        options.warn(f"warning: {warning}")


def print_result(summary: "Summary", scenario: "Scenario", as_json: bool) -> None:
    if as_json and summary.recording_complete is False:
        options.warn("warning: the recording has gaps")
    if as_json:
        options.print_json(summary.as_json())
    else:
        printing.print_summary(summary, scenario)


def exit_with_verdict(summary: "Summary", check: bool) -> None:
    sys.exit(
        1 if summary.failures else NO_CONSENSUS if check and summary.goal["reached"] is False else 0
    )
