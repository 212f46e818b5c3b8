"""Record what a release makes of the scenarios in a folder: `make_fixtures.py LQMESH FOLDER`.

Run it once for each release, with that release's `lqmesh` command. The files then never change.
"""

import gzip
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

SHORT = "--duration", "2"
RECORDINGS = {
    "paper": ("run", "paper.toml", *SHORT),
    "every-event": ("run", "every-event.toml"),
    "late": ("run", "paper.toml", *SHORT, "--speed", "2", "--set", "faults.loss=0.3"),
    "platoon": ("run", "platoon.toml", *SHORT),
    "rendezvous": ("run", "rendezvous.toml", *SHORT),
    "own-law": ("run", "own-law.toml", *SHORT, "--set", "control.law=median_law:Median"),
    "simulated": ("simulate", "every-event.toml"),
    "centralized": ("simulate", "paper.toml", *SHORT, "--centralized", "edge"),
}
FLEETS = "every-event", "diffusive"
UNREPEATABLE = "startup_seconds", "run_seconds", "recording", "dropped_messages"


def main(command, folder):
    def lqmesh(*arguments):
        environment = os.environ | {"PYTHONPATH": str(folder / "scenarios")}
        return subprocess.run(
            [command, *map(str, arguments)],
            cwd=folder / "scenarios",
            env=environment,
            stdout=subprocess.PIPE,
            check=False,
        ).stdout

    expected = {"summaries": {}, "analyses": {}, "verifications": {}}
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "run.sqlite")
        for scenario in sorted(folder.glob("scenarios/*.toml")):
            summary = json.loads(lqmesh("run", scenario.name, "--out", out, "--force", "--json"))
            kept = {key: value for key, value in summary.items() if key not in UNREPEATABLE}
            expected["summaries"][scenario.stem] = kept
            expected["analyses"][scenario.stem] = json.loads(lqmesh("analyze", scenario, "--json"))
        for name, arguments in RECORDINGS.items():
            lqmesh(*arguments, "--out", out, "--force")
            expected["verifications"][name] = json.loads(lqmesh("verify", out, "--json"))
            files = {
                "sqlite": out.read_bytes(),
                "csv": lqmesh("export", out),
                "events.csv": lqmesh("export", out, "--events"),
            }
            for suffix, data in files.items():
                (folder / f"recordings/{name}.{suffix}.gz").write_bytes(gzip.compress(data))
    for name in FLEETS:
        shutil.rmtree(folder / "agents" / name, ignore_errors=True)
        lqmesh("split", f"{name}.toml", "-o", folder / "agents" / name)
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]).absolute())
