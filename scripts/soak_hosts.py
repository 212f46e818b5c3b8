"""Put a paced cluster on three test hosts through a lab's mishaps, and check how it ends.

This needs root, as the hosts are network namespaces.
"""

import argparse
import itertools
import json
import random
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from lqmesh.recording.reader import Recording
from namespaces import HOSTS, NUMBERS, Testbed, ipv4, shell
from sandbox import Sandbox, adopt_orphans, eventually

SIZE = 12
RECOVERY_S = 60


class Soak:
    def __init__(self, sandbox: Sandbox, bed: Testbed, seed: int) -> None:
        self.sandbox, self.bed, self.rng = sandbox, bed, random.Random(seed)
        self.addresses = {name: ipv4(name) for name in NUMBERS}
        self.numbers = itertools.count(20)
        self.powered_off: set[str] = set()
        """The agents that a power cycle has taken. Only their rows may be missing."""
        scenario = sandbox.scenario(
            "".join(f"[hosts.{name}]\n" for name in HOSTS),
            run="speed = 1",
            graph=f'kind = "ring"\nsize = {SIZE}',
            states="random = {}",
        )
        sandbox("up", scenario, "--out", "run.sqlite")
        self.links = sandbox.neighbors()

    def await_recovery(self) -> None:
        """Every link must come back, and rows must arrive from every agent."""
        sandbox = self.sandbox
        eventually(lambda: sandbox.neighbors() == self.links, RECOVERY_S)
        eventually(lambda: not sandbox.json("status")["unreached"], RECOVERY_S)
        steps = sandbox.recorded_steps()
        eventually(lambda: self.recorded_beyond(steps) == self.links.keys(), RECOVERY_S)

    def recorded_beyond(self, step: int) -> set[str]:
        with Recording(self.sandbox.folder / "run.sqlite") as recording:
            return {agent.id for agent in recording.window(step + 1, step + 10_000).agents}

    # Mishaps

    def cut(self, host: str) -> None:
        self.bed.firewall(host, "drop")
        time.sleep(self.rng.uniform(1, 20))
        self.bed.firewall(host)

    def reset(self, host: str) -> None:
        self.bed.firewall(
            host, "tcp flags & rst == rst accept", "meta l4proto tcp reject with tcp reset"
        )
        time.sleep(self.rng.uniform(0.1, 3))
        self.bed.firewall(host)

    def change_address(self, host: str) -> None:
        old, new = self.addresses[host], f"10.77.0.{next(self.numbers)}"
        self.bed.ip(host, f"address del {old}/24 dev eth0")
        self.bed.ip(host, f"address add {new}/24 dev eth0")
        self.addresses[host] = new
        names = "".join(f"{address} {name}\n" for name, address in self.addresses.items())
        (self.bed.folder / "hosts").write_text(f"127.0.0.1 localhost\n{names}")
        self.bed.serve(host, new)
        time.sleep(3)  # until the timeout, the dead links still look alive

    def power_cycle(self, host: str) -> None:
        """The host falls silent, loses its processes and its temporary files, and comes back."""
        sandbox, bed = self.sandbox, self.bed
        status = sandbox.json("status")
        lost = {
            n for n, agent in status["agents"].items() if agent["host"] == host and agent["alive"]
        }
        entry = json.loads(Path(status["keys"], "cluster.json").read_text())
        bed.firewall(host, "drop")
        inside = set(map(int, shell("ip", "netns", "pids", bed.namespace(host)).stdout.split()))
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                if process.pid in inside:
                    process.kill()
        shutil.rmtree(entry["hosts"][host]["run_dir"])
        time.sleep(10)
        bed.firewall(host)
        bed.serve(host, self.addresses[host])
        self.powered_off |= lost
        for name in sorted(lost):
            lost = lost - {name}
            neighbors = ",".join(other for other in self.links[name] if other not in lost)
            sandbox(
                "spawn",
                name,
                "--state",
                self.rng.random(),
                "--neighbors",
                neighbors,
                "--host",
                host,
            )

    def reboot_launcher(self, _: str) -> None:
        status = self.sandbox.json("status")
        psutil.Process(status["observer"]["pid"]).send_signal(signal.SIGKILL)
        shutil.rmtree(status["keys"])
        time.sleep(10)
        with open(self.sandbox.folder / "observer.log", "a") as log:
            self.sandbox.start("observe", "--resume", stdout=log, stderr=log)
        eventually(lambda: self.sandbox.json("status")["observer"])

    def run(self, seconds: float) -> Counter[str]:
        mishaps = [self.cut, self.reset] * 2
        mishaps += [self.change_address, self.power_cycle, self.reboot_launcher]
        began_s, counts = time.monotonic(), Counter[str]()
        while time.monotonic() < began_s + seconds:
            for mishap in self.rng.sample(mishaps, len(mishaps)):
                mishap(host := self.rng.choice(list(HOSTS)))
                ended_s = time.monotonic()
                self.await_recovery()
                now_s, counts[mishap.__name__] = time.monotonic(), counts[mishap.__name__] + 1
                took = f"all well {now_s - ended_s:.0f} s after it"
                print(f"{now_s - began_s:4.0f} s: {mishap.__name__}, {host}; {took}", flush=True)
                time.sleep(self.rng.uniform(5, 15))
        return counts

    def conclude(self) -> None:
        sandbox = self.sandbox
        eventually(lambda: time.sleep(5) or sandbox.spread() < 1e-3, 120)
        print(f"{len(sandbox.neighbors())} live agents agree to {sandbox.spread():.1g}")
        sandbox("down")
        found = sandbox.json("verify", "run.sqlite")
        with_gaps = {gap["agent"] for gap in found["gaps"]}
        print(f"{found['steps']:,} steps verified; gaps in the rows of {sorted(with_gaps)}")
        assert found["ok"]
        assert with_gaps == self.powered_off, found["gaps"]
        assert found["recording_complete"] == (not with_gaps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=900)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    adopt_orphans()
    folder = Path(tempfile.mkdtemp(prefix="soak-"))
    print(f"The logs are in {folder}, which stays if the soak fails.")
    (folder / "bed").mkdir()
    with Testbed.built(folder / "bed") as bed, Sandbox.checked(folder) as sandbox:
        bed.enter(sandbox)
        soak = Soak(sandbox, bed, options.seed)
        print(dict(soak.run(options.seconds)))
        soak.conclude()
    print("Nothing is left after `down`.")
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
