"""Churn a real-time cluster with a kill or a spawn every second, and check what must hold."""

import argparse
import random
import sys
import tempfile
import time
from pathlib import Path

import psutil

from lqmesh.cluster import launch, live
from lqmesh.loading.scenario_file import resolve
from lqmesh.recording.reader import Recording

VETERANS = 10
"""Agents that are never killed, so that their memory can be followed to the end."""
SETTLE_S = 120


def footprint(pids: list[int]) -> tuple[float, int]:
    """Return the resident memory in MB and the open descriptors of some processes."""
    processes = [psutil.Process(pid) for pid in pids]
    return sum(p.memory_info().rss for p in processes) / 1e6, sum(p.num_fds() for p in processes)


def report(cluster: live.Cluster, label: str) -> None:
    status = cluster.status()
    veterans = [status["agents"][str(i + 1)] for i in range(VETERANS)]
    memory, descriptors = footprint([agent["pid"] for agent in veterans])
    # Each link takes two descriptors, and the number of links varies.
    spare = descriptors - 2 * sum(len(agent["neighbors"]) for agent in veterans)
    observer_memory, observer_descriptors = footprint([status["observer"]["pid"]])
    print(
        f"{label:>7}: agent {memory / VETERANS:.2f} MB, {spare / VETERANS:.1f} descriptors besides "
        f"links; observer {observer_memory:.1f} MB, {observer_descriptors} descriptors",
        flush=True,
    )


def churn(cluster: live.Cluster, size: int, seconds: int) -> set[str]:
    rng, alive, killed = random.Random(1), [str(i + 1) for i in range(size)], set()
    began = time.monotonic()
    for second in range(seconds):
        time.sleep(max(0.0, began + second - time.monotonic()))
        if second % max(2, seconds // 10 // 2 * 2) == 0:
            report(cluster, f"{second} s")
        if second % 2:
            cluster.spawn(f"n{second}", [rng.uniform(-1, 1)], rng.sample(alive, 3))
            alive.append(f"n{second}")
        else:
            victim = alive.pop(rng.randrange(VETERANS, len(alive)))
            killed.add(victim)
            cluster.kill(victim)
    return killed


def spread(cluster: live.Cluster) -> float:
    states = [agent["state"] for agent in cluster.status()["agents"].values() if agent["alive"]]
    return max(states) - min(states)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agents", type=int, default=50)
    parser.add_argument("--seconds", type=int, default=600)
    options = parser.parse_args()
    tables = {
        "control": {"q": 2, "r": 1, "alpha": 0.01, "period": 0.1},
        "run": {"heal": True},
        "graph": {"kind": "regular", "size": options.agents},
        "states": {"random": {}},
    }
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "soak.sqlite")
        cluster = live.Cluster(launch.up(resolve(tables, "soak", Path()), launch.Options(out)))
        try:
            killed = churn(cluster, options.agents, options.seconds)
            deadline = time.monotonic() + SETTLE_S
            while (left := spread(cluster)) > 1e-3 and time.monotonic() < deadline:
                time.sleep(1)
            report(cluster, "end")
        finally:
            cluster.down()
        with Recording(out) as recording:
            evictions = [event.detail for event in recording.events() if event.kind == "evicted"]
    false = [e for e in evictions if e["peer"] not in killed or e["cause"] != "closed"]
    print(f"{len(killed)} kills, {len(evictions)} evictions, {len(false)} false; spread {left:.2g}")
    return bool(false) or left > 1e-3


if __name__ == "__main__":
    sys.exit(main())
