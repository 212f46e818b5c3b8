"""How soon commands take effect: beside busy lockstep agents, and between parts far apart."""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import lqmesh
from harness import LQMESH, cost_of, scenario, spread

CLUSTER = "--cluster", "bench-commands"


def beside(path: Path, rounds: int, label: str) -> None:
    out = "--out", path.with_suffix(".sqlite"), "--force"
    cost_of(LQMESH, "up", path, *CLUSTER, *out)
    times: dict[str, list[float]] = {"status": [], "spawn": []}
    try:
        time.sleep(2)
        for i in range(rounds):
            times["status"].append(cost_of(LQMESH, "status", *CLUSTER)[0])
            newcomer: Any = f"new{i}", "--state", 0, "--neighbors", f"{i + 1},{i + 3}"
            times["spawn"].append(cost_of(LQMESH, "spawn", *newcomer, *CLUSTER)[0])
    finally:
        began_s = time.monotonic()
        subprocess.run([LQMESH, "down", *CLUSTER], capture_output=True, check=True)
    shown = ", ".join(f"{name} {spread(own)} s" for name, own in times.items())
    print(f"{label}: {shown}, down {time.monotonic() - began_s:.1f} s", flush=True)


def merge(folder: Path) -> None:
    """Link two lockstep parts, of which one is slowed until it lies 100,000 periods behind."""
    slow = {"faults": {"links": [{"between": [4, 5], "delay": 0.03}]}}
    path = scenario(folder, 5, 0.1, {"edges": [[1, 2], [2, 3], [4, 5]]}, slow)
    with warnings.catch_warnings(action="ignore"):
        cluster = lqmesh.up(lqmesh.load_scenario(path), folder / "merge.sqlite", force=True)

    def periods() -> list[int]:
        return [agent["period"] for agent in cluster.status()["agents"].values()]

    with cluster:
        while (apart := max(periods()) - min(periods())) < 100_000:
            time.sleep(1)
        began_s = time.monotonic()
        cluster.link(3, 4)
        linked_at = max(periods())
        while min(periods()) <= linked_at and time.monotonic() < began_s + 60:
            pass
        took_s = time.monotonic() - began_s
    found = lqmesh.verify(folder / "merge.sqlite")
    print(
        f"parts {apart:,} periods apart: all advance {took_s:.1f} s after `link` began; "
        f"verified {found.ok}, complete {found.recording_complete}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--size", type=int, default=1000)
    options = parser.parse_args()
    # More triangles than cores never leave a core idle, as one ring now and then does.
    triangles = {"edges": [[i + 1, i - i % 3 + (i + 1) % 3 + 1] for i in range(48)]}
    with tempfile.TemporaryDirectory() as name:
        folder, rounds = Path(name), options.rounds
        merge(folder)
        beside(scenario(folder, 48, 0.1, triangles, speed=1), rounds, "16 idle triangles")
        beside(scenario(folder, 48, 0.1, triangles), rounds, "16 lockstep triangles")
        beside(scenario(folder, options.size, 0.1), rounds, f"a lockstep ring of {options.size:,}")


if __name__ == "__main__":
    main()
