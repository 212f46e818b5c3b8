"""Simulate seeded crowds under [safety], and count broken distances and jams: run_crowds.py [SEEDS]"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import crowds
import lqmesh


def play(seed: int) -> tuple[float, str]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "crowd.sqlite")
        summary = lqmesh.simulate(crowds.crowd(seed), out=path)
        outcome = "reached" if summary.consensus else "jammed" if summary.jammed else "unexplained"
        return crowds.least_distance(path), outcome


def main(count: str = "200") -> int:
    with ProcessPoolExecutor() as pool:
        distances, outcomes = zip(*pool.map(play, range(int(count))), strict=True)
    missed = {seed: outcome for seed, outcome in enumerate(outcomes) if outcome != "reached"}
    print(
        f"least distance {min(distances):.12f}; {outcomes.count('reached')} of {count} reached; {missed}"
    )
    safe = min(distances) >= crowds.DISTANCE - 1e-9
    return not (safe and len(missed) <= 0.05 * int(count) and "unexplained" not in outcomes)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
