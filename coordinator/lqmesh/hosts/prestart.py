"""Processes that start early, so that their imports run beside the launcher's own."""

from subprocess import Popen
from typing import IO

from lqmesh_agent.process.spawn import python_command, start_process

OBSERVER = "lqmesh.observer.process"


class Prestarted:
    """Each process waits for its first message, and does nothing until then."""

    def __init__(self, *modules: str, log: IO[bytes] | None = None) -> None:
        self._waiting = {module: start_process(python_command(module), log) for module in modules}

    def take(self, module: str, log: IO[bytes] | None) -> Popen[bytes]:
        """Return the process that waits, or a new one with `log` as its standard error."""
        return self._waiting.pop(module, None) or start_process(python_command(module), log)

    def close(self) -> None:
        """End those that nobody took."""
        while self._waiting:
            with self._waiting.popitem()[1] as process:
                process.kill()
