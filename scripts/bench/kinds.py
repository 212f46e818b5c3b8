"""Each kind of agent, link and law against the paper's scalar agent: in lockstep, or simulated."""

import argparse
import json
import math
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import lqmesh
import work
from harness import HERE, ROOT, interleaved, scenario, spread, whole_run
from lqmesh_agent.plugins import loader

STEPS = 64_000
PERIOD = 0.1
LAWS: dict[str, Any] = {
    "a law": {"law": f"{HERE}/work_law.py:Average"},
    "a control law": {"law": f"{HERE}/work_law.py:Pull"},
    "a law with messages": {
        "law": f"{ROOT}/configs/gradient_tracking.py:GradientTracking",
        "law_options": {"rate": 1e-5},
    },
    "an inner loop": {"law": f"{ROOT}/configs/median_law.py:Median"},
}


def kinds(size: int) -> dict[str, dict[str, Any]]:
    """Return the tables that turn the scalar agent into each kind."""
    plane = {"values": [[work.first_state(i), work.first_state(i + size)] for i in range(size)]}
    places = {str(i + 1): {"offset": [math.cos(i), math.sin(i)]} for i in range(size)}
    formation = {"states": plane, "agents": places}
    ring = [[i + 1, (i + 1) % size + 1] for i in range(size)]
    double = {"kind": "linear", "A": [[0, 1], [0, 0]], "B": [[0], [1]]}
    return {
        "scalar": {},
        "formation": formation,
        "input limit": formation | {"plant": {"input_limit": 0.2}},
        "double integrator": {"states": plane, "plant": double},
        "unicycle": formation | {"plant": {"kind": "unicycle"}},
        "diffusive": {"control": {"law": "diffusive"}},
        "Metropolis": {"control": {"averaging": "metropolis"}},
        "weighted": {"graph": {"edges": [[*edge, 1.5] for edge in ring]}},
        "directed": {"graph": {"edges": ring, "directed": True}},
        "delayed": {"channel": {"delay": 3 * PERIOD}},
    } | {name: {"control": law} for name, law in LAWS.items()}


def written(folder: Path, kind: str, size: int, periods: int) -> Path:
    more = kinds(size)[kind]
    return scenario(folder, size, PERIOD, more.get("graph"), more, duration=periods * PERIOD)


def lockstep(folder: Path, size: int, rounds: int, names: list[str]) -> None:
    def rate(kind: str) -> float:
        periods = STEPS // size // (5 if kind == "an inner loop" else 1)
        summary = whole_run(path := written(folder, kind, size, periods))
        expected = lqmesh.simulate(lqmesh.load_scenario(path), record=False).final
        np.testing.assert_allclose([*summary["final"].values()], [*expected.values()], atol=1e-9)
        return float(periods / summary["run_seconds"])

    # The machine's speed drifts, so each kind is set against the scalar runs before and after it.
    order = names * rounds
    measured = np.array([rate("scalar")] + [rate(k) for kind in order for k in (kind, "scalar")])
    scalar, rates = measured[::2], measured[1::2]
    shares = rates / ((scalar[:-1] + scalar[1:]) / 2)
    print(f"\n{size} agents in lockstep: periods per second, and as a share of the scalar agent's")
    print(f"  {'scalar':20} {spread(scalar, ',.0f')}")
    for i, kind in enumerate(names):
        own = slice(i, None, len(names))
        print(f"  {kind:20} {spread(rates[own], ',.0f'):28} {spread(shares[own])}", flush=True)


def simulated_s(folder: Path, kind: str, size: int = 1000, periods: int = 100) -> float:
    loaded, began_s = lqmesh.load_scenario(written(folder, kind, size, periods)), time.monotonic()
    lqmesh.simulate(loaded, folder / "simulated.sqlite", force=True)
    return time.monotonic() - began_s


def bare_calls_s(kind: str, size: int = 1000, periods: int = 100) -> float:
    """Time the calls that a simulation makes of a law, with arguments that are already built."""
    options, x = json.dumps(LAWS[kind].get("law_options", {})), np.ones(1)
    laws = [loader.load(LAWS[kind]["law"], "law", options) for _ in range(size)]
    message = np.zeros(1 + hasattr(laws[0], "send"))
    heard, weights, ages = ({"2": own, "3": own} for own in (message, 1.0, 0))
    now = lqmesh.Now("1", 0, 0.0, PERIOD, x, 0 * x, heard, weights, ages, 2, None, dict)
    once = [getattr(a, n) for a in laws for n in ("send", "reference", "control") if hasattr(a, n)]
    neighbors, began_s = np.zeros((2, 1)), time.monotonic()
    for _ in range(periods):
        for method in once:
            method(now)
        for law in () if once else laws:
            held = law.hold(x, neighbors)
            for _ in range(20):
                law.input(x, held)
    return time.monotonic() - began_s


def simulation(folder: Path, rounds: int) -> None:
    names = ["formation", "unicycle", "input limit", "delayed", *LAWS]
    entrants = {kind: partial(simulated_s, folder, kind) for kind in names}
    entrants |= {f"calls of {kind}": partial(bare_calls_s, kind) for kind in LAWS}
    for kind in "unicycle", "a law":
        entrants[f"{kind}, 10 × agents"] = partial(simulated_s, folder, kind, size=10_000)
        entrants[f"{kind}, 10 × periods"] = partial(simulated_s, folder, kind, periods=1000)
    times = interleaved(entrants, rounds)
    print("\n1,000 agents simulated for 100 periods: seconds, and over those of another")
    for name, own in times.items():
        other = f"calls of {name}" if name in LAWS else name.split(",")[0]
        other = "formation" if other == name else other
        print(f"  {name:30} {spread(own):24} {spread(own / times[other], '.1f')} of {other}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=[32])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--kinds", nargs="+", default=list(kinds(2))[1:], choices=kinds(2))
    parser.add_argument("--simulate", action="store_true", help="time `simulate` instead")
    options = parser.parse_args()
    warnings.simplefilter("ignore")  # these scenarios are not meant to reach their goals
    with tempfile.TemporaryDirectory() as name:
        if options.simulate:
            return simulation(Path(name), options.rounds)
        for size in options.sizes:
            lockstep(Path(name), size, options.rounds, options.kinds)


if __name__ == "__main__":
    main()
