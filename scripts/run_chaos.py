"""Run the protocol core through seeded schedules of faults: `run_chaos.py COUNT [--first SEED]`.

With `--check script` or `--check law`, random scenarios must equal their simulation instead.
"""

import argparse
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

from chaos import Chaos
from random_scripts import check_law, check_script

CHECKS = {"faults": lambda seed: Chaos(seed).run(), "script": check_script, "law": check_law}


def failure(check: str, seed: int) -> str | None:
    try:
        CHECKS[check](seed)
    except Exception as error:
        return f"seed {seed}: {traceback.format_exception_only(error)[-1].strip()}"
    return None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--check", choices=CHECKS, default="faults")
    parser.add_argument("--jobs", type=int)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    failed = 0
    with ProcessPoolExecutor(options.jobs) as pool:
        for message in filter(None, pool.map(partial(failure, options.check), seeds, chunksize=10)):
            print(message, flush=True)
            failed += 1
    print(f"{options.count - failed} passed, {failed} failed")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
