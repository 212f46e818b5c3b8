"""Lockstep against a bare pyzmq loop, DISROPT and HELICS: interleaved, repeated and checked."""

import argparse
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import work
from harness import HERE, interleaved, output, scenario, spread, whole_run
from peers import FOLDER, Peers

STEPS = 160_000
"""Agent steps in one run. The peers get a twentieth, which takes them about half as long."""
MIN_PERIODS = 5000
"""Only lqmesh's time includes the exits of its processes, which must stay a small part of it."""
Contender = Callable[[int, int], Any]


def contenders(
    folder: Path, peers: Peers | None, transports: bool, other: Path | None
) -> dict[str, Contender]:
    def lqmesh(size: int, periods: int, more: Any = None, *flags: str, **options: Any) -> Any:
        path = scenario(folder, size, work.DURATION / periods, more=more, duration=work.DURATION)
        summary = whole_run(path, *flags, **options)
        return summary | {"final": list(summary["final"].values())}

    def two_hosts(size: int, periods: int, *flags: str) -> Any:
        """Alternate the agents between two loopback hosts, so that every link crosses."""
        hosts = {f"h{i}": {"local": True, "address": f"127.0.0.{i + 1}"} for i in range(2)}
        pins = {str(i + 1): {"host": f"h{i % 2}"} for i in range(size)}
        return lqmesh(size, periods, {"hosts": hosts, "agents": pins}, *flags)

    bare = partial(output, sys.executable, HERE / "bare.py")
    # The machine's speed drifts, so lqmesh runs between the usual floor and the faster peer.
    found: dict[str, Contender] = {
        "bare": bare,
        "bare, hinted": lambda size, periods: bare(size, periods, "--hinted"),
        "lqmesh": lqmesh,
    }
    if peers:
        found["DISROPT"] = lambda size, periods: peers.run(
            "peer_disropt.py", size, periods, ranks=size
        )
        found["HELICS"] = partial(peers.run, "peer_helics.py")
    if other:
        found["other lqmesh"] = partial(lqmesh, command=other)
    if transports:
        found["lqmesh, TCP"] = lambda size, periods: two_hosts(size, periods, "--insecure")
        found["lqmesh, CURVE"] = two_hosts
    return found


def expected(size: int, periods: int) -> Any:
    identity, decay = np.eye(size), work.decay(periods)
    step = (
        decay * identity
        + (1 - decay) * sum(np.roll(identity, shift, 0) for shift in (-1, 0, 1)) / 3
    )
    return np.linalg.matrix_power(step, periods) @ [work.first_state(i) for i in range(size)]


def compare(size: int, rounds: int, entrants: dict[str, Contender]) -> None:
    def rate(name: str) -> float:
        periods = max(MIN_PERIODS, STEPS // size) // (20 if name in ("DISROPT", "HELICS") else 1)
        result = entrants[name](size, periods)
        np.testing.assert_allclose(
            result["final"], expected(size, periods), atol=1e-10, err_msg=name
        )
        return float(periods / result["run_seconds"])

    rates = interleaved({name: partial(rate, name) for name in entrants}, rounds)
    rates["the floor"] = max(rates["bare"], rates["bare, hinted"], key=np.median)
    print(f"\n{size} agents: periods per second, and lqmesh's rate over this one's in each round")
    for name, own in rates.items():
        print(f"  {name:14} {spread(own, ',.0f'):28} {spread(rates['lqmesh'] / own)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[6, 32, 200])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--peers", type=Path, default=FOLDER, help="their virtual environment")
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--transports", action="store_true", help="add TCP and CURVE")
    parser.add_argument("--against", type=Path, help="the `lqmesh` command of another version")
    options = parser.parse_args()
    peers = None if options.no_peers else Peers(options.peers)
    with tempfile.TemporaryDirectory() as folder:
        for size in options.sizes:
            entrants = contenders(
                Path(folder), peers if size <= 32 else None, options.transports, options.against
            )
            compare(size, options.rounds, entrants)


if __name__ == "__main__":
    main()
