"""What the benchmarks share."""

import json
import os
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import tomli_w

import work

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
LQMESH = str(Path(sys.executable).with_name("lqmesh"))


def scenario(folder: Path, size: int, period: float, graph: Any = None, **run: Any) -> Path:
    tables = {
        "control": {"q": work.Q, "r": work.R, "alpha": work.ALPHA, "period": period},
        "run": {"speed": "max"} | run,
        "graph": graph or {"kind": "ring", "size": size},
        "states": {"values": [work.first_state(i) for i in range(size)]},
    }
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
