"""A million periods: does memory stay flat, and is the recording whole?"""

import json
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

from harness import LQMESH, output, scenario

PERIODS = 1_000_000


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        path, out = (
            scenario(Path(name), 6, 1e-5, duration=PERIODS * 1e-5),
            Path(name, "long.sqlite"),
        )
        sizes: list[tuple[float, float]] = []
        with subprocess.Popen(
            [LQMESH, "run", path, "--out", out, "--json"], stdout=subprocess.PIPE
        ) as launcher:
            time.sleep(5)
            supervisor, observer = sorted(
                psutil.Process(launcher.pid).children(), key=lambda p: p.cmdline()[-1], reverse=True
            )
            agents = supervisor.children()
            with suppress(psutil.Error):
                while True:
                    sizes.append(
                        (
                            max(a.memory_info().rss for a in agents) / 1e6,
                            observer.memory_info().rss / 1e6,
                        )
                    )
                    time.sleep(1)
            summary = json.loads(launcher.communicate()[0])
        for share in 0.1, 0.25, 0.5, 0.75, 0.98:
            print(
                "at {:.0%}: largest agent {:.1f} MB, observer {:.1f} MB (RSS)".format(
                    share, *sizes[int(share * len(sizes))]
                )
            )
        verdict = output(LQMESH, "verify", out, "--json")
        print(
            f"{summary['periods']:,} periods in {summary['run_seconds']:.0f} s, {out.stat().st_size / 1e6:.0f} MB;"
        )
        print(f"{verdict['steps']:,} steps verified, {len(verdict['gaps'])} gaps")


if __name__ == "__main__":
    main()
