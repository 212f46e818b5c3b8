"""How soon `status` and `spawn` return beside lockstep agents that keep every core busy."""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--size", type=int, default=1000)
    options = parser.parse_args()
    # More triangles than cores never leave a core idle, as one ring now and then does.
    triangles = {"edges": [[i + 1, i - i % 3 + (i + 1) % 3 + 1] for i in range(48)]}
    with tempfile.TemporaryDirectory() as name:
        folder, rounds = Path(name), options.rounds
        beside(scenario(folder, 48, 0.1, triangles, speed=1), rounds, "16 idle triangles")
        beside(scenario(folder, 48, 0.1, triangles), rounds, "16 lockstep triangles")
        beside(scenario(folder, options.size, 0.1), rounds, f"a lockstep ring of {options.size:,}")


if __name__ == "__main__":
    main()
