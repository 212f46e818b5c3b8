"""Simulate every combination of some keys' values, on all cores or on Dask."""

import copy
import itertools
import math
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from lqmesh.loading.scenario_file import override, plain_data, resolve
from lqmesh.scenario.scenario import Scenario
from lqmesh.simulation.simulate import simulate
from lqmesh_agent.errors import InputError, LqmeshError
from lqmesh_agent.plugins import code
from lqmesh_agent.process.scheduling import cores

MAX_COMBINATIONS = 1_000_000
Row = dict[str, Any]
Job = tuple[int, Scenario]


@dataclass
class Study:
    keys: list[str]
    runs: list[Row] = field(default_factory=list)
    """Each is a summary with its values under `set`, or those values and an `error`."""
    complete: bool = True
    """False if Ctrl-C has left some combinations out."""
    notes: list[str] = field(default_factory=list)

    def table(self) -> tuple[list[str], list[list[Any]]]:
        """Return a header, and a row for each run."""
        header = [
            "reached",
            "time",
            "distance",
            "messages",
            "neighborhood cost",
            "edge cost",
            "error",
        ]
        rows = []
        for run in self.runs:
            goal, costs = run.get("goal", {}), run.get("costs") or {}
            results = [
                *map(goal.get, header[:3]),
                run.get("messages"),
                *map(costs.get, ("neighborhood", "edge")),
            ]
            rows.append([*run["set"].values(), *results, run["error"]])
        return [*self.keys, *header], rows


def study(
    scenario: Scenario,
    vary: Mapping[str, Sequence[Any]],
    *,
    client: Any = None,
    jobs: int | None = None,
    progress: Callable[[int], None] | None = None,
) -> Study:
    """The last key changes fastest. `client` is Dask's. Ctrl-C returns what has finished."""
    count = math.prod(map(len, vary.values()))
    if not 0 < count <= MAX_COMBINATIONS:
        raise InputError(f"a sweep has 1 to {MAX_COMBINATIONS:,} combinations, not {count:,}")
    values = [plain_data(list(own)) for own in vary.values()]
    sets = [dict(zip(vary, own, strict=True)) for own in itertools.product(*values)]
    rows: dict[int, Row] = {}

    def loaded() -> Iterator[Job]:
        for i, own in enumerate(sets):
            try:
                yield i, _with(scenario, own)
            except InputError as error:
                if "unknown key" in str(error):  # every combination would fail alike
                    raise
                rows[i] = {"error": str(error)}

    result, notes = Study(list(vary)), dict[str, None]()
    workers = jobs or (sum(client.nthreads().values()) + 1 if client else len(cores()))
    try:
        with closing(
            _on_dask(client, loaded(), workers) if client else _on_cores(loaded(), workers)
        ) as done:
            for i, row in done:
                notes |= dict.fromkeys(row.pop("warnings", ()))
                rows[i] = row
                if progress:
                    progress(len(rows))
    except KeyboardInterrupt:
        result.complete = False
    result.runs, result.notes = [{"set": sets[i]} | rows[i] for i in sorted(rows)], list(notes)
    return result


def _with(scenario: Scenario, values: Row) -> Scenario:
    assert scenario.source
    tables, graph = copy.deepcopy(scenario.source[0]), scenario.source[1]
    for key, value in values.items():
        if graph is not None and key.split(".")[0] == "graph":
            raise InputError(
                f"unknown key {key}: this graph is an object, which has no keys to vary"
            )
        override(tables, key, copy.deepcopy(value))
    return resolve(tables, scenario.name, scenario.folder, graph=graph)


def _simulate(scenario: Scenario, user_code: dict[str, bytes], scratch: str | None = None) -> Row:
    """Return a summary without its times and path, so that it is the same wherever it is made."""
    code.provide(user_code)
    said: list[str] = []
    try:
        with TemporaryDirectory(dir=scratch) as folder:  # the costs come from a recording
            summary = simulate(scenario, Path(folder, "run.sqlite"), say=said.append)
    except (LqmeshError, MemoryError, OSError) as error:
        return {"error": str(error) or repr(error)}
    left_out = "startup_seconds", "run_seconds", "recording", "recording_complete", "gaps"
    row = {key: value for key, value in summary.as_json().items() if key not in left_out}
    reason = next((f"agent {name}: {why}" for name, why in summary.failures.items()), None)
    return row | {"error": reason, "warnings": said}


def _on_cores(jobs: Iterator[Job], workers: int) -> Generator[tuple[int, Row], None, None]:
    """Each worker has a pool of its own, so that a law that crashes it spoils only its own run."""
    context, running = multiprocessing.get_context("fork"), dict[Future[Row], tuple[int, Any]]()
    idle: list[Any] = [None] * workers
    scratch = TemporaryDirectory()
    try:
        while True:
            while idle and (job := next(jobs, None)):
                pool = idle.pop() or ProcessPoolExecutor(1, context, _prepare_worker)
                running[pool.submit(_simulate, job[1], job[1].code(), scratch.name)] = job[0], pool
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                i, pool = running.pop(future)
                crashed = isinstance(future.exception(), BrokenProcessPool)
                idle.append(None if crashed else pool)
                yield i, {"error": "its process crashed"} if crashed else future.result()
    finally:
        for _, pool in running.values():
            for process in pool._processes.values():  # before Python 3.14 there is no public way
                process.terminate()
        for pool in filter(None, [*idle, *(pool for _, pool in running.values())]):
            pool.shutdown()
        scratch.cleanup()


def _prepare_worker() -> None:
    """Leave Ctrl-C to the parent, and end with it."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _on_dask(
    client: Any, jobs: Iterator[Job], workers: int
) -> Generator[tuple[int, Row], None, None]:
    from distributed import as_completed

    finished: Any = as_completed(loop=client.loop)  # type: ignore[no-untyped-call]
    running: dict[Any, int] = {}
    try:
        while True:
            while len(running) < 4 * workers and (job := next(jobs, None)):
                future = client.submit(_simulate, job[1], job[1].code(), pure=False)
                running[future] = job[0]
                finished.add(future)
            if not running:
                return
            future = next(finished)
            try:
                row = future.result()
            except Exception as error:  # whatever ended its worker
                row = {"error": f"Dask could not run it: {error}"}
            yield running.pop(future), row
    finally:
        client.cancel(list(running))
