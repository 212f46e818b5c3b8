"""Commands for writing scenarios."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from lqmesh.cli.terminal import options, printing
from lqmesh.cli.terminal.printing import warn_of_outcome
from lqmesh.util.wording import plural
from lqmesh_agent.errors import InputError

if TYPE_CHECKING:
    from lqmesh.scenario.scenario import Scenario


@click.command()
@click.argument("path", type=options.PATH, required=False)
@click.option("--example", metavar="NAME", help="Write this example, with its law.")
@click.option("--list", "listing", is_flag=True, help="Name the examples.")
@click.option("--force", is_flag=True, help="Replace existing files.")
def init(path: Path | None, example: str | None, listing: bool, force: bool) -> None:
    """Write a commented scenario to start from.

    \b
    Example:
      lqmesh init ring.toml
      lqmesh init --example triggered
    """
    from importlib.resources import files

    from lqmesh.scenario import examples
    from lqmesh.util.files import replacing
    from lqmesh.util.wording import suggestion

    known = examples.descriptions()
    if listing:
        printing.print_fields(list(known.items()))
        return
    if example is not None and example not in known:
        raise InputError(
            f"there is no example {example!r}; {suggestion(example, known, 'examples')}"
        )
    template = files("lqmesh.scenario").joinpath("template.toml").read_bytes()
    scenario, others = examples.files_of(example) if example else (template, {})
    path = path or Path()
    path = path / f"{example or 'scenario'}.toml" if path.is_dir() else path
    contents = {path: scenario} | {path.with_name(name): text for name, text in others.items()}
    for target, text in contents.items():
        shared = target != path and target.is_file() and target.read_bytes() == text
        if target.exists() and not (force or shared):
            raise InputError(f"{target} exists; choose another name, or replace it with --force")
    for target, text in contents.items():
        with replacing(target) as draft:
            draft.write_bytes(text)
    scripts = [target for target, text in contents.items() if b'__name__ == "__main__"' in text]
    command = f"python {scripts[0]}" if scripts else f"lqmesh run {path}"
    click.echo(f"Wrote {' and '.join(map(str, contents))}. Run it with: {command}")


@click.command()
@options.with_scenario
@options.as_json
def check(scenario: "Scenario", as_json: bool) -> None:
    """Read a scenario and the files that it names, and say what they hold.

    \b
    Example:
      lqmesh check ring.toml --set graph.size=12
    """
    from lqmesh.util.wording import some

    warn_of_outcome(scenario)
    network = scenario.network
    counts = {
        "agents": len(network.ids),
        "edges": network.edge_count,
        "components": len(network.parts),
    }
    if as_json:
        options.print_json(counts | {"periods": scenario.periods, "scenario": scenario.resolved()})
        return
    length = "until stopped" if scenario.periods is None else plural(scenario.periods, "period")
    pace = "in lockstep" if scenario.speed is None else f"at speed {scenario.speed:g}"
    printing.print_fields(
        [
            ("graph", ", ".join(map(plural, counts.values(), ("agent", "edge", "part")))),
            ("agents", some(network.ids)),
            (
                "states",
                f"{plural(scenario.states.shape[1], 'coordinate')}, from {scenario.states.min():g} to {scenario.states.max():g}",
            ),
            ("run", f"{length} {pace}, {plural(len(scenario.events), 'event')}"),
        ]
    )


@click.command()
def schema() -> None:
    """Print the scenario file's JSON Schema, for editors.

    \b
    Example:
      lqmesh schema > lqmesh.schema.json
    """
    from lqmesh.scenario.schema import ScenarioFile

    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    options.print_json(dialect | ScenarioFile.model_json_schema() | {"title": "lqmesh scenario"})


COMMANDS = [init, check, schema]
