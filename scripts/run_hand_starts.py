"""Start one paced fleet by hand in shuffled orders, and compare each run with the simulation."""

import argparse
import json
import random
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))

import lqmesh
from sandbox import Sandbox


def difference(folder: Path, seed: int) -> float:
    with Sandbox.checked(folder) as sandbox:
        scenario, rng, agents = (
            sandbox.scenario(run="duration = 2\nspeed = 1"),
            random.Random(seed),
            [],
        )
        for path in rng.sample(sandbox.split(scenario), 6):
            agents.append(sandbox.start("agent", path, "--json"))
            time.sleep(rng.uniform(0, 1.2))
        finals = [json.loads(sandbox.finish(agent).stdout) for agent in agents]
    expected = lqmesh.simulate(lqmesh.load_scenario(scenario), record=False).final
    return max(abs(final["state"] - expected[final["id"]]) for final in finals)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    count, failed = parser.parse_args().count, 0
    for seed in range(count):
        with tempfile.TemporaryDirectory() as folder:
            if (found := difference(Path(folder), seed)) > 1e-12:
                print(f"seed {seed}: off by {found:.3g}", flush=True)
                failed += 1
    print(f"{count - failed} equal the simulation, {failed} do not")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
