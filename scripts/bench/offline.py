"""What needs no agents: simulate, analyze, reading large files, and showing a large recording."""

import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from harness import LQMESH, ROOT, cost_of, spread
from lqmesh.loading.scenario_file import load_scenario

PAPER = ROOT / "configs/paper.toml"
RANDOM = ["--set", "states.random={}"]


def show(what: str, *arguments: object) -> None:
    print("{}: {:.1f} s, {:.0f} MB".format(what, *cost_of(LQMESH, *arguments)), flush=True)


def reading(folder: Path) -> None:
    def seconds(count: int) -> float:
        began_s = time.monotonic()
        load_scenario(PAPER, {"graph.file": folder / f"{count}.csv", "states.random": {}})
        return time.monotonic() - began_s

    for count in 10_000, 100_000, 1_000_000:
        edges = np.random.default_rng(0).integers(0, count // 5, (count, 2))
        np.savetxt(folder / f"{count}.csv", edges, "%d", ",", header="source,target", comments="")
    times = np.array([[seconds(count) for count in (10_000, 100_000, 1_000_000)] for _ in range(3)])
    print(
        f"a million edges: {spread(times[:, 2])} s; each tenfold takes {spread((times[:, 1:] / times[:, :-1]).ravel(), '.1f')} times as long"
    )


def page(path: Path) -> None:
    sys.path.insert(0, str(ROOT / "tests" / "support"))
    from browser import Browser

    chromium, began_s = Browser(), time.monotonic()
    with subprocess.Popen([LQMESH, "view", path], stderr=subprocess.PIPE, text=True) as server:
        assert server.stderr
        chromium.open(server.stderr.readline().split()[-1])
        seconds, status = time.monotonic() - began_s, Path(f"/proc/{server.pid}/status").read_text()
        server.terminate()
    chromium.close()
    print(
        f"  page: {seconds:.1f} s, {int(re.findall(r'VmHWM:[^0-9]*([0-9]+)', status)[0]) / 1000:.0f} MB in its server"
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        out = Path(name, "large.sqlite")
        grid = "--set", "graph.kind=grid", *RANDOM
        show(
            "simulate 100,000 agents, 100 periods",
            "simulate",
            PAPER,
            *grid,
            "--set=graph.size=100000",
            "--duration=10",
            "--no-record",
        )
        show(
            "analyze 2,000 agents",
            "analyze",
            PAPER,
            "--set=graph.kind=small-world",
            "--set=graph.size=2000",
            *RANDOM,
        )
        for size, duration in (1000, 1000), (50, 20_000):
            show(
                f"record 10 million rows of {size} agents",
                "simulate",
                PAPER,
                *grid,
                f"--set=graph.size={size}",
                f"--duration={duration}",
                "--out",
                out,
                "--force",
            )
            show("  plot", "plot", out)
            show("  verify", "verify", out)
            if shutil.which("chromium"):
                page(out)
        reading(Path(name))  # last, since a child's peak memory starts at its parent's


if __name__ == "__main__":
    main()
