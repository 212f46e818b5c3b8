"""A supervisor's standard streams as function calls, for a Dask worker to run.

The worker holds the supervisor's input open, so the supervisor's agents end when the worker does.
"""

import asyncio
import importlib
import os
import select
import subprocess
import threading
from contextlib import suppress

from lqmesh_agent.process.spawn import SUPERVISOR, python_command, start_process

_supervisors: dict[str, subprocess.Popen[bytes]] = {}


def start(token: str) -> None:
    supervisor = _supervisors[token] = start_process(python_command(SUPERVISOR))

    def reap() -> None:
        supervisor.wait()
        close(token)

    threading.Thread(target=reap, daemon=True).start()


def occupy(token: str) -> None:
    """Run as a task for as long as the supervisor does, so that Dask never takes its worker for idle."""
    importlib.import_module("distributed").secede()
    with suppress(KeyError):
        _supervisors[token].wait()


async def write(token: str, data: bytes) -> None:
    def write_all() -> None:
        with suppress(KeyError, OSError, ValueError):
            if stdin := _supervisors[token].stdin:
                stdin.write(data)
                stdin.flush()

    await asyncio.to_thread(write_all)


async def read(token: str, wait_s: float) -> bytes | None:
    """Return what the supervisor has said, which may be nothing, or None once it has ended."""
    stdout = _supervisors[token].stdout
    assert stdout
    poll = select.poll()
    poll.register(stdout, select.POLLIN)
    if not await asyncio.to_thread(poll.poll, wait_s * 1000):
        return b""
    if data := os.read(stdout.fileno(), 1 << 20):
        return data
    del _supervisors[token]
    stdout.close()
    return None


def close(token: str) -> None:
    with suppress(KeyError, OSError):
        if stdin := _supervisors[token].stdin:
            stdin.close()
