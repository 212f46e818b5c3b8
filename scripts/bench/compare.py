"""Lockstep against a bare pyzmq loop, DISROPT and HELICS: interleaved, repeated and checked."""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import work
from harness import HERE, ROOT, output, run, scenario, spread

PEERS = ["disropt==0.1.9", "openmpi", "mpi4py", "helics==3.6.1"]
STEPS = 120_000
"""Agent steps in one run; the peers get a tenth, which takes them about as long."""
ISOLATED = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
"""Open MPI will not keep to loopback while it sees another interface, so the peers see none."""
Contender = Callable[[int, int], Any]


def peers_environment(folder: Path) -> Path:
    if not (folder / "bin" / "helics").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin" / "pip", "install", "-qq", *PEERS], check=True)
    return folder / "bin"


def contenders(
    folder: Path, peers: Path | None, transports: bool, other: Path | None
) -> dict[str, Contender]:
    def lqmesh(size: int, periods: int, extra: str = "", *flags: str, **options: Any) -> Any:
        path = scenario(folder, size, work.DURATION / periods, duration=work.DURATION)
        path.write_text(path.read_text() + extra)
        summary = run(path, *flags, **options)
        assert summary["exact"]
        assert summary["recording_complete"]
        return summary | {"final": list(summary["final"].values())}

    def two_hosts(size: int, periods: int, *flags: str) -> Any:
        """Alternate the agents between two loopback hosts, so that every link crosses."""
        hosts = "".join(
            f'[hosts.h{i}]\nlocal = true\naddress = "127.0.0.{i + 1}"\n' for i in range(2)
        )
        pins = "".join(f'[agents.{i + 1}]\nhost = "h{i % 2}"\n' for i in range(size))
        return lqmesh(size, periods, hosts + pins, *flags)

    def disropt(size: int, periods: int) -> Any:
        assert peers
        options = [
            "--oversubscribe",
            "--bind-to",
            "none",
            "--mca",
            "btl",
            "self,sm",
            "--mca",
            "pml",
            "ob1",
        ]
        options += ["--mca", "mpi_yield_when_idle", "1"]
        options += ["--allow-run-as-root"]  # of the namespace
        program = [peers / "python", HERE / "peer_disropt.py", size, periods]
        return output(
            *ISOLATED,
            peers / "mpiexec",
            *options,
            "-n",
            size,
            *program,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )

    found: dict[str, Contender] = {"lqmesh": lqmesh}
    found["bare pyzmq"] = lambda size, periods: output(
        sys.executable, HERE / "bare.py", size, periods
    )
    if other:
        found["other lqmesh"] = lambda size, periods: lqmesh(size, periods, command=other)
    if peers:
        found["DISROPT"] = disropt
        found["HELICS"] = lambda size, periods: output(
            *ISOLATED, peers / "python", HERE / "peer_helics.py", size, periods
        )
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
    rates: dict[str, list[float]] = {name: [] for name in entrants}
    for turn in range(rounds):
        for name in list(entrants)[:: -1 if turn % 2 else 1]:
            periods = STEPS // size // (10 if name in ("DISROPT", "HELICS") else 1)
            result = entrants[name](size, periods)
            np.testing.assert_allclose(
                result["final"], expected(size, periods), atol=1e-10, err_msg=name
            )
            rates[name].append(periods / result["run_seconds"])
    print(
        f"\n{size} agents: periods per second, and lqmesh's rate over this one's in the same round"
    )
    for name, own in rates.items():
        print(
            f"  {name:14} {spread(own, ',.0f'):28} {spread(np.divide(rates['lqmesh'], own))}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[6, 32, 200])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument(
        "--peers", type=Path, default=ROOT / ".peers", help="their virtual environment"
    )
    parser.add_argument("--no-peers", action="store_true")
    parser.add_argument("--transports", action="store_true", help="add TCP and CURVE")
    parser.add_argument("--against", type=Path, help="the `lqmesh` command of another version")
    options = parser.parse_args()
    peers = None if options.no_peers else peers_environment(options.peers.absolute())
    with tempfile.TemporaryDirectory() as folder:
        for size in options.sizes:
            entrants = contenders(
                Path(folder), peers if size <= 32 else None, options.transports, options.against
            )
            compare(size, options.rounds, entrants)


if __name__ == "__main__":
    main()
