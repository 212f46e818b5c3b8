"""Start a supervisor, an observer or a viewer as a child that speaks over its standard streams."""

import os
import subprocess
import sys
from typing import IO

from lqmesh_agent.process.pipe import SINGLE_THREADED

SUPERVISOR = "lqmesh_agent.keeper"


def python_command(module: str) -> list[str]:
    # -P keeps a user's random.py or zmq.py in the working directory from being imported.
    return [sys.executable, "-P", "-m", module]


def start_process(
    command: list[str], log: IO[bytes] | int | None = None
) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=log,
        env=os.environ | SINGLE_THREADED,
        start_new_session=True,  # Ctrl-C reaches the launcher alone, which stops all in order
    )
