"""Real time: lateness against a bare sleeping loop, the shortest period, and an idle agent."""

import argparse
import multiprocessing
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from harness import LQMESH, run, scenario
from lqmesh.recording.reader import Recording

PERIOD = 0.01
LADDERS = {6: (0.002, 0.005, 0.01, 0.02, 0.05), 100: (0.05, 0.1, 0.2, 0.5)}


def sleeper(count: int, results: Any) -> None:
    time.sleep(1)  # past the cluster's start
    origin_s, late = time.monotonic(), []
    for k in range(1, count):
        time.sleep(max(0.0, origin_s + k * PERIOD - time.monotonic()))
        late.append(time.monotonic() - origin_s - k * PERIOD)
    results.put(late)


def lateness(folder: Path, seconds: float) -> None:
    results: Any = multiprocessing.Queue()
    multiprocessing.Process(
        target=sleeper, args=(round(seconds / PERIOD) - 100, results), daemon=True
    ).start()
    summary = run(path := scenario(folder, 6, PERIOD, speed=1, duration=seconds))
    with Recording(path.with_suffix(".sqlite")) as recording:
        late = 1000 * recording.window(0, summary["periods"]).lateness
    for name, values in ("lqmesh", late), ("sleeping loop", 1000 * np.array(results.get())):
        print(
            f"{name}: late by {np.nanmedian(values):.2f} ms (median), {np.nanpercentile(values, 99):.2f} ms (99%)"
        )
    first, *_, last = (np.nanmedian(part) for part in np.array_split(late, 10))
    print(
        f"{seconds:g} s took {summary['run_seconds']:.3f} s; median of the first tenth {first:.2f} ms, of the last {last:.2f} ms"
    )
    print(f"held {summary['held_samples']} of {12 * summary['periods']:,} samples", flush=True)


def shortest_period(folder: Path, seconds: float) -> None:
    for size, ladder in LADDERS.items():
        for period in ladder:
            summary = run(scenario(folder, size, period, speed=1, duration=seconds))
            share = summary["held_samples"] / (2 * size * summary["periods"])
            print(f"{size} agents at T = {period:g}: {share:.3%} held", flush=True)
            if share < 0.001:
                break


def idle(folder: Path) -> None:
    command = [LQMESH, "run", str(scenario(folder, 6, 60.0, speed=1)), "--no-observer"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as launcher:
        time.sleep(3)
        agents = psutil.Process(launcher.pid).children()[0].children()
        before = sum(sum(agent.cpu_times()[:2]) for agent in agents)
        time.sleep(10)
        used = sum(sum(agent.cpu_times()[:2]) for agent in agents) - before
        launcher.terminate()
    print(f"a waiting agent uses {used / 10 / len(agents):.2%} of a core")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        lateness(folder := Path(name), options.seconds)
        shortest_period(folder, options.seconds / 6)
        idle(folder)


if __name__ == "__main__":
    main()
