"""What the benchmarks share."""

import json
import os
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

import work

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
LQMESH = str(Path(sys.executable).with_name("lqmesh"))


def scenario(
    folder: Path, size: int, period: float, graph: Any = None, more: Any = None, **run: Any
) -> Path:
    """Write the paper's protocol on a ring. `more` has keys to add to its tables."""
    tables = {
        "control": {"q": work.Q, "r": work.R, "alpha": work.ALPHA, "period": period},
        "run": {"speed": "max"} | run,
        "graph": graph or {"kind": "ring", "size": size},
        "states": {"values": [work.first_state(i) for i in range(size)]},
    }
    for name, keys in (more or {}).items():
        tables[name] = tables.get(name, {}) | keys
    (folder / "bench.toml").write_text(tomli_w.dumps(tables))
    return folder / "bench.toml"


def output(*command: Any, **options: Any) -> Any:
    """Run a command that prints JSON, and end all that it started if it takes too long."""
    pipes: Any = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        list(map(str, command)), start_new_session=True, **pipes, **options
    ) as process:
        try:
            stdout, stderr = process.communicate(timeout=900)
        except BaseException:
            os.killpg(process.pid, signal.SIGTERM)
            raise
    if process.returncode:
        sys.exit(f"{command} failed:\n{stdout}{stderr}")
    return json.loads(stdout[stdout.index("{") :])


def run(path: Path, *flags: Any, command: Any = LQMESH, **options: Any) -> Any:
    return output(
        command,
        "run",
        path,
        "--out",
        path.with_suffix(".sqlite"),
        "--force",
        "--json",
        *flags,
        **options,
    )


def cost_of(*command: Any) -> tuple[float, float]:
    """Return the wall seconds and the peak resident megabytes of a command."""
    began_s = time.monotonic()
    process = subprocess.Popen(
        list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed")
    return time.monotonic() - began_s, usage.ru_maxrss / 1000


def spread(values: Iterable[float], form: str = ".2f") -> str:
    """Return the median, and the range in brackets."""
    ordered = sorted(values)
    return f"{statistics.median(ordered):{form}} ({ordered[0]:{form}} to {ordered[-1]:{form}})"


def interleaved(entrants: dict[str, Callable[[], float]], rounds: int) -> dict[str, np.ndarray]:
    """Measure each entrant once in every round, in turns forwards and backwards."""
    found: dict[str, list[float]] = {name: [] for name in entrants}
    for turn in range(rounds):
        for name in list(entrants)[:: -1 if turn % 2 else 1]:
            found[name].append(entrants[name]())
    return {name: np.array(values) for name, values in found.items()}


def whole_run(path: Path, *flags: Any, **options: Any) -> Any:
    """Return the summary of a run, which must be exact and wholly recorded."""
    summary = run(path, *flags, **options)
    assert summary["exact"]
    assert summary["recording_complete"]
    return summary
