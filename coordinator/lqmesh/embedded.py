"""An agent inside the user's own program and loop."""

import threading
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from lqmesh.loading.agent_file import own_settings
from lqmesh.loading.scenario_file import naming, plain_data, read_toml
from lqmesh_agent.arrays import Floats
from lqmesh_agent.dynamics.hardware import MeasuredDynamics
from lqmesh_agent.errors import InputError, RunError
from lqmesh_agent.events import ENDINGS
from lqmesh_agent.messages.actions import Exit
from lqmesh_agent.process.parent import ParentPipe
from lqmesh_agent.process.signals import StopSignals
from lqmesh_agent.runtime.loop import Runtime
from lqmesh_agent.runtime.standalone import open_journals, open_listeners
from lqmesh_agent.transport.sockets import Transport


class Agent:
    """Takes the keys of an agent's file, from `file` or as arguments. A thread speaks to the
    neighbors; the program measures, calls `update`, and applies the input that it returns.
    """

    def __init__(self, file: str | Path | None = None, **keys: Any) -> None:
        with naming(file or "Agent"):
            given = (read_toml(Path(file)) if file else {}) | plain_data(keys)
            if given.get("speed") == "max":
                raise InputError('a program runs in its own time, so it needs speed = 1, not "max"')
            # To a reader of the recording, the program is a driver like any other.
            plant = given.get("plant", {})
            given["plant"] = ({"kind": plant} if isinstance(plant, str) else plant) | {
                "driver": "embedded:program"
            }
            self._settings = own_settings(given, Path(file).parent if file else Path())
        self._exit: Exit | None = None

    def __enter__(self) -> Self:
        config, bind, key, insecure = self._settings
        self._dynamics = MeasuredDynamics(config)
        transport = Transport(open_listeners(config, bind, key, insecure))
        self._stop = StopSignals()
        self._runtime = Runtime(
            config, self._dynamics, transport, ParentPipe(), self._stop, open_journals()
        )
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        """Leave the network."""
        self._stop.send()
        self._thread.join()
        self._stop.close()

    def _run(self) -> None:
        try:
            result = self._runtime.run()
            self._exit = Exit(result["ending"], result["reason"])
        except Exception as error:
            self._exit = Exit("failed", repr(error))

    @property
    def running(self) -> bool:
        """False once the run is over. Raises RunError if the agent was refused or has failed."""
        if self._exit and ENDINGS[self._exit.ending].fails:
            raise RunError(f"agent {self._settings.config.id}: {self._exit.reason}")
        return self._exit is None

    @property
    def neighbors(self) -> list[str]:
        return list(self._runtime.commands.status()["neighbors"])

    def update(self, state: ArrayLike) -> Floats:
        """Return the input for a measured state, without waiting. Outside the run it is zero."""
        u = self._dynamics.feed(state) if self.running else None
        return np.zeros(self._dynamics.input_size) if u is None else u
