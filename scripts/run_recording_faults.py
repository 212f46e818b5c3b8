"""Check recordings through seeded kills and resets: `run_recording_faults.py COUNT [--first SEED]`."""

import argparse
import sys
import tempfile
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import ssh
from recording_faults import Trial
from sandbox import Sandbox, adopt_orphans


def outcome(seed: int) -> str:
    trial = None
    try:
        with (
            tempfile.TemporaryDirectory() as folder,
            ssh.on_loopback(Path(folder)) as path,
            Sandbox.checked(Path(folder)) as sandbox,
        ):
            sandbox.env["PATH"], trial = path, Trial(sandbox, seed)
            return "complete" if trial.run().recording_complete else "with named gaps"
    except Exception:
        print(f"seed {seed}, {trial and trial.faults}: {traceback.format_exc(-2)}", flush=True)
        return "failed"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    with ProcessPoolExecutor(options.jobs, initializer=adopt_orphans) as pool:
        counts = Counter(pool.map(outcome, seeds))
    print(dict(counts))
    return bool(counts["failed"])


if __name__ == "__main__":
    sys.exit(main())
