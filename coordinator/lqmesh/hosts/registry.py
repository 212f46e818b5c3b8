"""The clusters that this user has started from this machine, by name."""

import fcntl
import hashlib
import json
import os
import re
import shutil
import socket
import tempfile
from base64 import b64decode
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self

from lqmesh.hosts.host import Host
from lqmesh.util.wording import some
from lqmesh_agent.errors import InputError
from lqmesh_agent.journal.folder import state_folder
from lqmesh_agent.process.run_dir import RunDir, make_private
from lqmesh_agent.transport import probes
from lqmesh_agent.transport.keys import Key

_NAME = re.compile(r"\w[\w.-]{0,63}")


class Member(NamedTuple):
    id: str
    address: str
    """Empty for a dead agent whose port another has taken."""
    pid: int
    host: str


def root() -> Path:
    runtime = os.environ.get("XDG_RUNTIME_DIR", "")
    usable = runtime and os.access(runtime, os.W_OK)
    return Path(runtime if usable else tempfile.gettempdir(), f"lqmesh.{os.getuid()}")


def _lasting_root() -> Path:
    """Return where a copy of each remote cluster's entry outlasts a reboot. Homes may be shared."""
    return state_folder() / "clusters" / socket.gethostname()


def _restore() -> None:
    """Bring back the entries that a reboot has wiped."""
    for copy in _lasting_root().glob("*/cluster.json"):
        if not (home := root() / copy.parent.name).exists():
            make_private(root())
            with suppress(OSError):
                shutil.copytree(copy.parent, home)


def name_for(scenario_name: str) -> str:
    return re.sub(r"[^\w.-]+", "-", scenario_name).strip(".-")[:48] or "cluster"


@contextmanager
def locked(directory: Path) -> Iterator[None]:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


@dataclass
class Entry:
    """What later commands need to know of a cluster. The launcher and the observer register
    themselves in its directory, `home`."""

    name: str
    foreground: bool = False
    template: dict[str, Any] = field(default_factory=dict)
    model_keys: dict[str, Any] = field(default_factory=dict)
    """The keys of control that a newcomer starts from, and the folder that their paths are in."""
    folder: str = ""
    hosts: dict[str, Host] = field(default_factory=dict)
    secure: bool = False
    directed: bool = False
    goal: str = "consensus"
    code: dict[str, str] = field(default_factory=dict)
    """The user's files and objects as they were at the launch, in base 64."""
    members: list[Member] = field(default_factory=list)
    observer_pid: int | None = None
    recording: str | None = None
    log: str | None = None
    of_other_release: bool = False

    @property
    def home(self) -> RunDir:
        return RunDir(root() / self.name)

    @property
    def run_dirs(self) -> list[RunDir]:
        return [
            RunDir(host.run_dir) for host in self.hosts.values() if host.run_dir and not host.remote
        ]

    @property
    def running(self) -> bool:
        here = any(run_dir.occupied for run_dir in (self.home, *self.run_dirs))
        return here or (not self.foreground and bool(self.living()))

    @property
    def lists_all_agents(self) -> bool:
        """Whether it is certain that no agent started by hand has joined the members."""
        local = not any(host.remote for host in self.hosts.values())
        return local and not any(run_dir.has_outside_link for run_dir in self.run_dirs)

    def living(self, members: list[Member] | None = None) -> set[Member]:
        """Return the members that may be alive. On another host, only a refused connection proves death."""
        members = [m for m in (self.members if members is None else members) if m.address]
        remote = {member for member in members if self.hosts[member.host].remote}
        answers = probes.reach((member.address for member in remote), seconds=0.5)
        here = {
            m for m in set(members) - remote if RunDir(str(self.hosts[m.host].run_dir)).holds(m.pid)
        }
        return here | {member for member in remote if answers[member.address] != probes.REFUSED}

    @property
    def stamp(self) -> int:
        """A number that changes whenever the entry is saved, and is 0 once it is erased."""
        with suppress(OSError):
            info = (self.home.path / "cluster.json").stat()
            return info.st_mtime_ns + info.st_ino
        return 0

    @property
    def observed(self) -> bool:
        return self.observer_pid is not None and self.home.holds(self.observer_pid)

    @property
    def launched_code(self) -> dict[str, bytes]:
        return {name: b64decode(text) for name, text in self.code.items()}

    def key(self, role: str) -> Key | None:
        return Key.load(self.home.path / f"{role}.key", role) if self.secure else None

    def save(self) -> None:
        folders = [self.home.path]
        if self.template and not self.foreground and any(h.remote for h in self.hosts.values()):
            _lasting_root().mkdir(parents=True, exist_ok=True)
            make_private(copy := _lasting_root() / self.name)
            for key in self.home.path.glob("*.key"):
                shutil.copy(key, copy)
            folders.append(copy)
        for folder in folders:
            draft = folder / f"{os.getpid()}.draft"
            draft.write_text(json.dumps(asdict(self)))
            draft.replace(folder / "cluster.json")

    @contextmanager
    def reserving(self, agent_id: str) -> Iterator[None]:
        """Keep other commands from spawning the same id meanwhile. None of them waits for this."""
        path = self.home.path / f"{hashlib.sha256(agent_id.encode()).hexdigest()[:16]}.spawn"
        with path.open("w") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"agent {agent_id!r} is being spawned; choose another id"
                ) from None
            try:
                yield
            finally:
                path.unlink(missing_ok=True)

    @classmethod
    def load(cls, name: str) -> Self:
        try:
            entry = cls(**json.loads((root() / name / "cluster.json").read_text()))
        except (FileNotFoundError, NotADirectoryError):
            return cls(name)
        except TypeError:  # another release wrote other keys
            return cls(name, of_other_release=True)
        entry.members = [Member(*member) for member in entry.members]
        entry.hosts = {name: Host(**host) for name, host in vars(entry)["hosts"].items()}
        return entry

    def erase(self) -> None:
        shutil.rmtree(_lasting_root() / self.name, ignore_errors=True)
        for run_dir in (*self.run_dirs, self.home):
            shutil.rmtree(run_dir.path, ignore_errors=True)


def claim(name: str, foreground: bool) -> tuple[Entry, int]:
    """Take a name, and return its entry and the descriptor that holds it for this process."""
    if not _NAME.fullmatch(name):
        raise InputError(f"a cluster's name takes letters, digits, '.', '-' and '_', not {name!r}")
    make_private(root())
    with locked(root()):
        for other in entries():
            if (other.foreground or other.name == name) and not other.running:
                other.erase()
        entry = Entry(name, foreground)
        if entry.home.path.exists():
            raise InputError(
                f"the cluster {name!r} is running already; stop it with `lqmesh down --cluster "
                f"{name}`, or choose another name with --cluster"
            )
        entry.home.path.mkdir()
        return entry, entry.home.register()


def entries() -> list[Entry]:
    _restore()
    return [Entry.load(path.name) for path in sorted(root().glob("*"))]


def find(name: str | None, *, even_dead: bool = False) -> Entry:
    """Return the named cluster, or the only one."""
    if root().exists():
        make_private(root())
    started = [entry for entry in entries() if entry.template]
    running = [entry for entry in started if entry.running]
    if name is not None:
        choices = [entry for entry in (started if even_dead else running) if entry.name == name]
    else:
        choices = [entry for entry in running if not entry.foreground] or running
        choices = choices or (started[:1] if even_dead else [])
    if len(choices) > 1:
        raise InputError(
            f"pick a cluster with --cluster: {some(e.name for e in choices)} are running"
        )
    if not choices:
        for entry in entries():
            if entry.of_other_release and name in (None, entry.name):
                raise InputError(f"another release of lqmesh started {entry.name!r}; use that one")
        others = (
            f"running: {some(e.name for e in running)}" if running else "start one with `lqmesh up`"
        )
        which = "no cluster is running" if name is None else f"the cluster {name!r} is not running"
        raise InputError(f"{which}; {others}")
    return choices[0]
