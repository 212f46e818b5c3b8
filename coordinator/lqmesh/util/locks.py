"""The file beside a live recording, which keeps commands from replacing it.

A recording is live while its writer holds the lock on that file. With its observer dead it is
still live while the cluster that the file names exists, since it can be resumed.
"""

import fcntl
import re
from contextlib import suppress
from pathlib import Path
from typing import IO

from lqmesh_agent.errors import InputError


def _lock_path(path: Path) -> Path:
    return Path(f"{path.resolve()}-lock")


def _refusal(path: Path) -> InputError:
    return InputError(f"{path} is being recorded; choose another path, or end its run first")


def hold(path: Path) -> IO[str]:
    """Take a recording's lock until the returned file is closed."""
    file = _lock_path(path).open("a+")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        raise _refusal(path) from None
    except OSError:
        pass  # some network file systems have no locks
    return file


def is_held(path: Path) -> bool:
    with suppress(OSError), _lock_path(path).open() as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def reserve(path: Path, cluster: Path) -> None:
    """Keep the recording live for as long as a cluster's directory exists."""
    (cluster / "recording").write_text(str(path.resolve()), errors="surrogateescape")
    _lock_path(path).write_text(str(cluster), errors="surrogateescape")


def _reserving_cluster(path: Path) -> Path | None:
    with suppress(OSError):
        cluster = Path(_lock_path(path).read_text(errors="surrogateescape") or "/")
        if (cluster / "recording").read_text(errors="surrogateescape") == str(path.resolve()):
            return cluster
    return None


def remove(path: Path) -> None:
    with suppress(OSError):
        _lock_path(path).unlink()


def refuse_if_live(path: Path) -> None:
    path = Path(re.sub(r"-(wal|shm|journal|lock)$", "", str(path)))
    if is_held(path):
        raise _refusal(path)
    if cluster := _reserving_cluster(path):
        raise InputError(
            f"{path} is the recording of the cluster {cluster.name!r}; choose another path, or "
            f"end it with `lqmesh down --cluster {cluster.name}`"
        )
