"""Fifty paced agents on two hosts, whose observer is away for a minute."""

import json
import os
import signal
import sys
import tempfile
import time
from pathlib import Path

from harness import ROOT, scenario

sys.path.insert(0, str(ROOT / "tests" / "support"))

import ssh
from sandbox import Sandbox, adopt_orphans, eventually

AWAY_S = 60


def main() -> None:
    adopt_orphans()
    with (
        tempfile.TemporaryDirectory() as folder,
        ssh.on_loopback(Path(folder)) as path,
        Sandbox.checked(Path(folder)) as sandbox,
    ):
        sandbox.env["PATH"], file = path, scenario(Path(folder), 50, 0.1, speed=1)
        file.write_text(file.read_text() + "[hosts.one]\n[hosts.two]\n")
        sandbox("up", file, "--out", "run.sqlite")
        os.kill(sandbox.json("status")["observer"]["pid"], signal.SIGKILL)
        time.sleep(AWAY_S)
        began_s, observer = time.monotonic(), sandbox.start("observe", "--resume")
        eventually(lambda: sandbox.recorded_steps() > 10 * AWAY_S)
        print(f"caught up in {time.monotonic() - began_s:.1f} s")
        sandbox("down")
        sandbox.finish(observer)
        print(json.dumps(found := sandbox.json("verify", "run.sqlite")))
        sys.exit(not (found["ok"] and found["recording_complete"]))


if __name__ == "__main__":
    main()
