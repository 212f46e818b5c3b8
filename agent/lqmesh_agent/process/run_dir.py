"""A cluster's private directory on one host, and the processes that belong to it.

Each process holds a lock on a file that names it. The kernel frees the lock at its death, so
any later command can tell who lives, with no risk from a reused process id.
"""

import fcntl
import os
import resource
import shutil
import signal
import stat
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

import msgpack

from lqmesh_agent.errors import RunError
from lqmesh_agent.journal import reader
from lqmesh_agent.messages import wire

HALT_GRACE_S = 3.0
"""How long agents that are told to stop may take, before they are killed."""
OBSERVER_S = 2.0
"""An observer that has not asked for this long is taken to have gone."""
MAX_LOG_BYTES = 1 << 20
MAX_PARENT_BYTES = 60
"""Leaves room for the directory and a socket's name within a socket path's 103 bytes."""


def make_private(path: Path) -> None:
    """Make a directory that only this user can enter, or check the one that is there."""
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    info = path.lstat()
    if info.st_uid != os.getuid() or not stat.S_ISDIR(info.st_mode):
        raise RunError(f"{path} is not a directory of this user; remove it")
    path.chmod(0o700)


class RunDir:
    def __init__(self, path: str | Path) -> None:
        # A forked agent builds no Path: see `journal.format.path_of`.
        self.path = Path(path) if isinstance(path, str) else path

    @classmethod
    def create(cls) -> Self:
        parent = tempfile.gettempdir()
        short = len(os.fsencode(parent)) <= MAX_PARENT_BYTES
        return cls(tempfile.mkdtemp(prefix="lqmesh-", dir=parent if short else "/tmp"))

    def lock_file(self, pid: int) -> str:
        return f"{self.path}/{pid}.alive"

    def register(self) -> int:
        """Mark this process as alive until it ends, and return the lock's descriptor."""
        descriptor = os.open(self.lock_file(os.getpid()), os.O_CREAT | os.O_RDWR, 0o600)
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        return descriptor

    def unregister(self) -> None:
        Path(self.lock_file(os.getpid())).unlink(missing_ok=True)
        self._remove_if_unneeded()

    def keep_journals(self) -> None:
        """Keep the directory past its last process, until an observer has all the journals."""
        (self.path / "recorded").touch()

    def ship(self, fetch: wire.Fetch) -> wire.Shipment | None:
        """Answer an observer, or return None if the directory has been removed."""
        mark = self.path / f"{fetch.token.hex()}.observer"
        with suppress(OSError):
            mark.touch()
        if not self.path.is_dir():
            return None
        shipment = reader.ship(self.path, fetch, reader.incarnations_in(self.path))
        if fetch.last:
            mark.unlink(missing_ok=True)
            self._remove_if_unneeded()
        return shipment

    @property
    def _observed(self) -> bool:
        """Whether an observer has asked lately, and may ask again."""
        for mark in self.path.glob("*.observer"):
            with suppress(OSError):
                if mark.stat().st_mtime > time.time() - OBSERVER_S:
                    return True
        return False

    def _remove_if_unneeded(self) -> None:
        if self.occupied or self._observed:
            return
        if not (self.path / "recorded").exists() or reader.all_released(self.path):
            shutil.rmtree(self.path, ignore_errors=True)

    def stop(self, grace_s: float) -> None:
        """End whatever still runs here."""
        for pid in (survivors := self.wait(grace_s)):
            self.kill(pid)
        self.wait(5.0, survivors)

    @property
    def occupied(self) -> bool:
        return any(map(self.holds, self._registered()))

    def holds(self, pid: int) -> bool:
        try:
            with open(self.lock_file(pid)) as file:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except FileNotFoundError:
            pass
        return False

    def alive(self) -> list[int]:
        """Return the other processes of this directory."""
        return [pid for pid in self._registered() if pid != os.getpid() and self.holds(pid)]

    def leave_renewal(self) -> bool:
        """Tell the supervisor here that its launcher lives, and say whether anything still runs."""
        with suppress(OSError):
            (self.path / "renewal").touch()
        return self.occupied

    def take_renewal(self) -> bool:
        with suppress(OSError):
            (self.path / "renewal").unlink()
            return True
        return False

    def note_link(self, address: str) -> None:
        """Mark a link that leaves this directory, since it may lead to an agent started by hand."""
        if not address.startswith(f"ipc://{self.path}/"):
            with suppress(OSError):
                (self.path / "outside").touch()

    @property
    def has_outside_link(self) -> bool:
        return (self.path / "outside").exists()

    def _registered(self) -> list[int]:
        return [int(path.stem) for path in self.path.glob("*.alive")]

    def kill(self, pid: int, number: int = signal.SIGKILL) -> None:
        if self.holds(pid):
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    def wait(self, seconds: float, pids: list[int] | None = None) -> list[int]:
        """Wait for processes to end, and return those that have not."""
        deadline_s = time.monotonic() + seconds
        pids = self.alive() if pids is None else pids
        while (pids := list(filter(self.holds, pids))) and time.monotonic() < deadline_s:
            time.sleep(0.005)
        return pids

    def leave_result(self, result: dict[str, Any]) -> None:
        """Keep how an agent ended for the launcher of the run, which did not start it."""
        with suppress(OSError):
            (self.path / f"{result['pid']}.result").write_bytes(msgpack.packb(result))

    def clear(self, grace_s: float) -> dict[str, Any]:
        """End whatever still runs here, remove the directory, and return its results and log."""
        left: dict[str, Any] = {"results": [], "log": b""}
        with ExitStack() as stack:
            log = None
            with suppress(OSError):  # opened now, since the last process out removes it
                log = stack.enter_context(open(self.path / "log", "rb"))
            self.stop(grace_s)
            deadline_s = time.monotonic() + 2 * OBSERVER_S
            while self._observed and time.monotonic() < deadline_s:
                time.sleep(0.01)
            if log:
                log.seek(max(0, os.fstat(log.fileno()).st_size - MAX_LOG_BYTES))
                left["log"] = log.read()
        with suppress(OSError, ValueError):
            left["results"] = [msgpack.unpackb(p.read_bytes()) for p in self.path.glob("*.result")]
        shutil.rmtree(self.path, ignore_errors=True)
        return left


def raise_descriptor_limit() -> None:
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in 65536, 10240:  # macOS refuses the first, whatever its hard limit says
        with suppress(ValueError, OSError):
            soft = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
            return
