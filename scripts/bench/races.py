"""What users would otherwise do: DISROPT's gradient tracking, and the Robotarium's simulator."""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import lqmesh
import work
from harness import ROOT, interleaved, scenario, spread, whole_run
from peers import FOLDER, Peers

STEPS = 40_000
"""Agent steps in one run. DISROPT gets a tenth."""


def tracked(size: int, periods: int) -> np.ndarray:
    """Return the states after some steps of gradient tracking, from its two recursions."""
    ids, x = np.arange(1, size + 1), np.array([work.first_state(i) for i in range(size)])
    mixing = sum(np.roll(np.eye(size), shift, 0) for shift in (-1, 0, 1)) / 3
    y = ids * (x - ids)
    for _ in range(periods):
        before, x = x, mixing @ x - work.step_size(size) * y
        y = mixing @ y + ids * (x - before)
    return x


def gradient_tracking(folder: Path, peers: Peers, size: int, rounds: int) -> None:
    def ours(periods: int) -> float:
        law = f"{ROOT}/configs/gradient_tracking.py:GradientTracking"
        control = {"law": law, "law_options": {"rate": work.step_size(size)}}
        summary = whole_run(scenario(folder, size, 1, more={"control": control}, duration=periods))
        np.testing.assert_allclose([*summary["final"].values()], tracked(size, periods), atol=1e-9)
        return float(periods / summary["run_seconds"])

    def theirs(periods: int) -> float:
        result = peers.run("peer_disropt.py", size, periods, "--gradient-tracking", ranks=size)
        np.testing.assert_allclose(result["final"], tracked(size, periods), atol=1e-9)
        return float(periods / result["run_seconds"])

    entrants = {
        "ours": partial(ours, STEPS // size),
        "theirs": partial(theirs, STEPS // size // 10),
    }
    show(f"Gradient tracking, {size} processes", "DISROPT", **interleaved(entrants, rounds))


def swarm(folder: Path, peers: Peers, size: int, rounds: int) -> None:
    starts, places = work.swap(size)
    more = {
        "states": {"values": starts},
        "plant": {"kind": "unicycle", "look_ahead": work.LOOK_AHEAD},
        "safety": {"distance": work.SAFE_DISTANCE, "speed": work.SAFE_SPEED},
        "agents": {str(i + 1): {"offset": place} for i, place in enumerate(places)},
    }
    path = scenario(folder, size, work.TICK, more=more, duration=work.TICKS * work.TICK)
    closest = {}

    def ours() -> float:
        loaded, began_s = lqmesh.load_scenario(path), time.monotonic()
        closest["lqmesh"] = lqmesh.simulate(loaded, folder / "swarm.sqlite", force=True).closest
        return work.TICKS / (time.monotonic() - began_s)

    def theirs() -> float:
        result = peers.run("peer_robotarium.py", size, work.TICKS)
        closest["Robotarium"] = result["closest"]
        return float(work.TICKS / result["run_seconds"])

    rates = interleaved({"ours": ours, "theirs": theirs}, rounds)
    show(f"{size} unicycles swap places, simulated", "Robotarium", **rates)
    print(f"  least distance, of {work.SAFE_DISTANCE} asked for: {closest}")


def show(what: str, peer: str, ours: np.ndarray, theirs: np.ndarray) -> None:
    rates = f"lqmesh {spread(ours, ',.0f')}, {peer} {spread(theirs, ',.0f')}"
    print(f"{what}, steps per second: {rates}; ratio {spread(ours / theirs, '.1f')}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--peers", type=Path, default=FOLDER, help="their virtual environment")
    options = parser.parse_args()
    peers = Peers(options.peers)
    with tempfile.TemporaryDirectory() as name:
        for size in 6, 32:
            gradient_tracking(Path(name), peers, size, options.rounds)
        for size in 8, 20:
            swarm(Path(name), peers, size, options.rounds)


if __name__ == "__main__":
    main()
