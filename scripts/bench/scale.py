"""A thousand processes, dense graphs, and the time of the smallest commands."""

import argparse
import json
import resource
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from harness import (
    LQMESH,
    ROOT,
    cost_of,
    interleaved,
    output,
    run,
    scenario,
    spread,
    whole_run,
)
from lqmesh.loading.scenario_file import load_scenario

SIZE = 1000


def few_descriptors() -> None:
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (1024, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    )


def thousand(folder: Path, rounds: int, other: Path | None) -> None:
    path = scenario(folder, SIZE, 0.1, duration=2.0)

    def start_s(launch: Callable[..., Any], **options: Any) -> float:
        return float(launch(path, preexec_fn=few_descriptors, **options)["startup_seconds"])

    entrants = {"lqmesh": partial(start_s, whole_run)}
    if other:  # only its start is compared, so its run need not be exact
        entrants["other"] = partial(start_s, run, command=other)
    for name, own in (times := interleaved(entrants, rounds)).items():
        ratio = spread(times["lqmesh"] / own)
        print(f"{name}: {SIZE:,} agents start in {spread(own)} s; ratio {ratio}", flush=True)


def memory_and_stop(folder: Path) -> None:
    path = scenario(folder, SIZE, 0.1)
    command = [LQMESH, "run", str(path), "--out", str(folder / "open.sqlite"), "--force", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, preexec_fn=few_descriptors) as launcher:
        time.sleep(12)
        family = psutil.Process(launcher.pid).children(recursive=True)
        agents = [process for process in family if process.ppid() != launcher.pid]
        pss = sum(process.memory_full_info().pss for process in agents) / len(agents) / 1e6
        began_s = time.monotonic()
        launcher.send_signal(signal.SIGINT)
        summary = json.loads(launcher.communicate()[0])
    stop_s, left = time.monotonic() - began_s, sum(process.is_running() for process in family)
    print(
        f"{len(agents)} agents: {pss:.1f} MB (PSS) each; stopped in {stop_s:.1f} s, "
        f"{summary['agents']} of them in order, {left} left; "
        f"recording complete: {summary['recording_complete']}",
        flush=True,
    )


def shapes(folder: Path, graph_file: Path | None) -> None:
    graphs = {
        "star": ({"kind": "star", "size": 300}, 300),
        "complete": ({"kind": "complete", "size": 50}, 50),
    }
    if graph_file:
        found = load_scenario(
            ROOT / "configs/paper.toml", {"graph.file": graph_file.absolute(), "states.random": {}}
        )
        graphs[graph_file.name] = {"file": str(graph_file.absolute())}, len(found.states)
    for name, (graph, size) in graphs.items():
        summary = run(path := scenario(folder, size, 0.1, graph, duration=10.0))
        verdict = output(LQMESH, "verify", path.with_suffix(".sqlite"), "--json")
        seconds = (
            f"start {summary['startup_seconds']:.1f} s, 100 periods {summary['run_seconds']:.1f} s"
        )
        print(
            f"{name} of {size}: {seconds}, exact {summary['exact']}, {verdict['steps']:,} steps verified, {len(verdict['gaps'])} gaps"
        )


def commands(folder: Path) -> None:
    paper = ["run", ROOT / "configs/paper.toml", "--out", folder / "paper.sqlite", "--force"]
    for arguments in paper, ["--help"]:
        print(
            f"lqmesh {arguments[0]}: {spread(cost_of(LQMESH, *arguments)[0] for _ in range(11))} s"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--graph", type=Path, help="a large graph file to run and verify too")
    parser.add_argument("--against", type=Path, help="the `lqmesh` command of another version")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        commands(folder := Path(name))
        thousand(folder, options.rounds, options.against)
        memory_and_stop(folder)
        shapes(folder, options.graph)


if __name__ == "__main__":
    main()
