"""Predictions as tables."""

from collections.abc import Iterable
from typing import Any

import click

from lqmesh.cli.terminal.printing import MAX_LISTED, print_fields
from lqmesh.theory.analysis import Analysis, Prediction
from lqmesh.theory.sweep import Sweep
from lqmesh.util.wording import number, plural, some


def print_table(header: list[str], rows: Iterable[list[str]]) -> None:
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for i, line in enumerate(lines):
        cells = [line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]
        click.secho("  ".join(cells), bold=i == 0)


def _spectrum(values: list[float]) -> str:
    shown = [number(round(value, 12) + 0.0) for value in values]
    return ", ".join(shown if len(shown) <= 8 else [*shown[:4], "…", *shown[-2:]])


def _shares(shares: dict[str, float]) -> str:
    ranked = sorted(shares.items(), key=lambda item: -round(item[1], 12))
    if ranked and ranked[0][1] - ranked[-1][1] < 1e-12:
        return "equal"
    return ", ".join(f"{name}: {share:.4g}" for name, share in ranked[:8]) + ", …" * (
        len(ranked) > 8
    )


def _findings(found: Prediction, tolerance: float) -> list[tuple[str, str]]:
    periods = plural(found.periods_to_consensus or 0, "period")
    fields: list[tuple[str, Any, str]] = [
        ("outcome", found.outcome, f"the agents {found.outcome}"),
        ("agreed value", found.consensus_value, number(found.consensus_value, 12)),
        ("shares in it", found.shares, _shares(found.shares or {})),
        (
            "hear nobody else",
            found.roots[1:] or None,
            "; ".join(map(some, found.roots[:MAX_LISTED])),
        ),
        ("contraction", found.contraction, f"{number(found.contraction, 12)} per period"),
        (
            f"time to {tolerance:g}",
            found.time_to_consensus,
            f"{number(found.time_to_consensus)} s ({periods})",
        ),
        ("spectrum of G", found.spectrum_G, _spectrum(found.spectrum_G or [])),
        ("spectrum of Γ", found.spectrum_Gamma, _spectrum(found.spectrum_Gamma or [])),
    ]
    return [(name, text) for name, value, text in fields if value is not None]


def _print_costs(found: Prediction) -> None:
    rows = [
        [
            name,
            *(number(v, 9) for v in (c.optimal_gain, c.optimal_cost, c.protocol_cost)),
            number(c.ratio, 5),
        ]
        for name, c in found.costs.items()
        if c.optimal_cost is not None or c.protocol_cost is not None
    ]
    if rows:
        click.echo()
        print_table(["cost", "centralized γ*", "its cost", "protocol's cost", "ratio"], rows)


def print_analysis(found: Analysis, tolerance: float) -> None:
    size = ", ".join(
        map(plural, (found.agents, found.edges, found.components), ("agent", "edge", "part"))
    )
    gains = [(name, number(v, 12)) for name in ("gain", "K1", "K2") if (v := getattr(found, name))]
    gains += [("gain", "differs by agent (--json has each)")] * bool(found.gains)
    several = found.components > 1
    print_fields([("graph", size), *gains, *([] if several else _findings(found, tolerance))])
    for i, part in enumerate(found.parts[:MAX_LISTED] if several else [], 1):
        click.echo()
        print_fields([(f"part {i}", some(part.ids)), *_findings(part, tolerance)])
        _print_costs(part)
    if not several:
        _print_costs(found)
    more = [f"--json has all {found.components:,} parts"] * (found.components > MAX_LISTED)
    for note in found.notes + more:
        click.echo(f"\nnote: {note}")


def print_sweep(found: Sweep, demanding: bool) -> None:
    header = [
        found.parameter,
        "contraction",
        "periods",
        "time (s)",
        "messages",
        f"{found.cost} cost",
        "ratio",
    ]
    print_table(
        header,
        (
            [number(value, 15 if isinstance(value, int) else 6) for value in vars(p).values()]
            for p in found.points
        ),
    )
    if best := found.longest_period:
        facts = f"consensus at {number(best.time)} s, {number(best.messages, 15)} messages, cost ratio {number(best.cost_ratio, 4)}"
        click.echo(f"\nThe longest period that will do is {best.value:.6g} s: {facts}.")
    elif demanding:
        click.echo("\nNo period of this range will do.")
    for note in found.notes:
        click.echo(f"\nnote: {note}")
