"""Thousands of paced agents on three test hosts, with one observer. This needs root."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from harness import ROOT, scenario

sys.path.insert(0, str(ROOT / "tests" / "support"))

from namespaces import HOSTS, Testbed
from sandbox import Sandbox, adopt_orphans

SHOWN = (
    "agents",
    "periods",
    "startup_seconds",
    "run_seconds",
    "exact",
    "held_samples",
    "evictions",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=3000)
    parser.add_argument("--period", type=float, default=5.0, help="in wall seconds")
    parser.add_argument("--periods", type=int, default=12)
    parser.add_argument("--timeout", type=float, default=30.0)
    options = parser.parse_args()
    adopt_orphans()
    with (
        tempfile.TemporaryDirectory() as name,
        Testbed.built(folder := Path(name)) as bed,
        Sandbox.checked(folder) as sandbox,
    ):
        bed.enter(sandbox)
        run = {"speed": 1, "duration": options.periods * options.period, "timeout": options.timeout}
        hosts = {"hosts": {host: {} for host in HOSTS}}
        path = scenario(folder, options.size, options.period, None, hosts, **run)
        launcher = sandbox.start("run", path, "--out", "run.sqlite", "--json", stderr=None)
        summary = json.loads(launcher.communicate()[0])
        found = sandbox.json("verify", "run.sqlite")
    print({key: summary[key] for key in SHOWN})
    print(f"{found['steps']:,} steps verified, recording complete: {found['recording_complete']}")
    sys.exit(launcher.returncode or not (found["ok"] and found["recording_complete"]))


if __name__ == "__main__":
    main()
