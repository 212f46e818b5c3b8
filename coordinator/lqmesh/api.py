"""The functions of the Python API. docs/python.md describes them."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack, overload

from lqmesh.cluster import launch
from lqmesh.cluster.live import Cluster
from lqmesh.hosts import registry
from lqmesh.loading import objects, scenario_file
from lqmesh.recording import writer
from lqmesh.recording.reader import Recording
from lqmesh.results import verification
from lqmesh.results.prediction import outcome_warnings
from lqmesh.results.summary import Summary
from lqmesh.scenario.scenario import Scenario

if TYPE_CHECKING:
    from lqmesh.simulation.study import Study
    from lqmesh.theory.sweep import Sweep


class LaunchOptions(TypedDict, total=False):
    force: bool
    observer: bool
    cluster: str
    scheduler: Any
    workers: int
    local: bool
    insecure: bool


def _warn(lines: list[str]) -> None:
    for line in lines:
        warnings.warn(line.removeprefix("warning: "), stacklevel=3)


def load_scenario(path: str | Path, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario file. `overrides` maps dotted keys, such as "run.speed", to values."""
    scenario = scenario_file.load_scenario(path, overrides)
    _warn(scenario.notes.warnings)
    return scenario


def make_scenario(graph: Any, states: Any, **keys: Any) -> Scenario:
    """Make a scenario from a networkx graph, a matrix, a list of edges or a file.

    `states` is an array with a row for each agent, a dict by id, or a file. `keys` are those of
    [control], [run] and [graph], and the tables `plant`, `agents`, `events`, `faults`, `channel`, `safety` and `hosts`.
    """
    scenario = objects.from_objects(graph, states, keys)
    _warn(scenario.notes.warnings)
    return scenario


def simulate(
    scenario: Scenario,
    out: str | Path | None = None,
    *,
    force: bool = False,
    record: bool = True,
    centralized: str | None = None,
) -> Summary:
    """Play a scenario in this process. `centralized` names the cost whose optimal law to run."""
    from lqmesh.simulation.simulate import simulate

    said = outcome_warnings(scenario)
    path = Path(out or writer.fresh_path(scenario.name)) if record else None
    summary = simulate(scenario, path, force=force, centralized=centralized, say=said.append)
    _warn(said)
    return summary


def run(
    scenario: Scenario, out: str | Path | None = None, **options: Unpack[LaunchOptions]
) -> Summary:
    """Run a scenario to its end, one process for each agent."""
    _warn(outcome_warnings(scenario))
    return launch.run(scenario, launch.Options(Path(out) if out else None, **options))


def up(
    scenario: Scenario, out: str | Path | None = None, **options: Unpack[LaunchOptions]
) -> Cluster:
    """Start a cluster in the background. As a context manager, it is stopped at the end."""
    _warn(outcome_warnings(scenario))
    return Cluster(launch.up(scenario, launch.Options(Path(out) if out else None, **options)))


def connect(cluster: str | None = None) -> Cluster:
    """Return a running cluster by its name, or the only one."""
    return Cluster(registry.find(cluster))


def verify(path: str | Path, *, load_laws: bool = False) -> verification.Verification:
    """Recompute every step of a recording. `load_laws` runs the user's laws that it names."""
    with Recording(path) as recording:
        return verification.verify(recording, load_laws=load_laws)


@overload
def sweep(
    scenario: Scenario,
    parameter: str,
    values: Sequence[float],
    *,
    cost: str = ...,
    deadline: float | None = ...,
    cost_ratio: float | None = ...,
) -> "Sweep": ...
@overload
def sweep(
    scenario: Scenario,
    *,
    vary: Mapping[str, Sequence[Any]],
    scheduler: Any = ...,
    jobs: int | None = ...,
) -> "Study": ...
def sweep(scenario: Scenario, *arguments: Any, **options: Any) -> "Sweep | Study":
    """Predict over the `values` of one `parameter`, or simulate every combination of `vary`."""
    if arguments and isinstance(arguments[0], Mapping):
        options["vary"], arguments = arguments[0], arguments[1:]
    if "vary" not in options:
        from lqmesh.theory.sweep import sweep

        predicted = sweep(scenario, *arguments, **options)
        _warn([note for note in predicted.notes if "are left out" in note])
        return predicted
    from lqmesh.hosts.on_dask import client_of
    from lqmesh.simulation.study import study

    scheduler = options.pop("scheduler", None)
    simulated = study(scenario, *arguments, client=scheduler and client_of(scheduler), **options)
    _warn(simulated.notes + ["Ctrl-C has left some combinations out"] * (not simulated.complete))
    return simulated
