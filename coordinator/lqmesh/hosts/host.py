"""The machines of a cluster, and which agent runs on which."""

from __future__ import annotations

import shlex
import subprocess
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from lqmesh_agent.process.spawn import SUPERVISOR

if TYPE_CHECKING:
    from lqmesh.scenario.scenario import Scenario
    from lqmesh.scenario.schema import Host as HostTable

LOCAL = "this machine"
LOGIN_S = 10


@dataclass
class Host:
    name: str
    ports: tuple[int, int]
    address: str | None = None
    """The name or number by which others reach it; None for a cluster that uses ipc alone."""
    bind: str | None = None
    shortcuts: bool = True
    """Whether its agents reach each other over ipc."""
    ssh: list[str] = field(default_factory=list)
    """The command that starts its supervisor, for a host that is reached over SSH."""
    scheduler: str | None = None
    worker: str | None = None
    run_dir: str | None = None
    login_s: float = LOGIN_S
    tls: dict[str, str] = field(default_factory=dict)
    """The settings of Dask's TLS, if a program's own cluster or client has brought them."""

    @property
    def remote(self) -> bool:
        return bool(self.ssh or self.worker)

    def __str__(self) -> str:
        return self.name if self.name == LOCAL else f"host {self.name!r}"


def local_host(scenario: Scenario) -> Host:
    loopback = "127.0.0.1" if scenario.run.transport == "tcp" else None
    return Host(LOCAL, _ports(scenario, None), loopback, shortcuts=False)


def listed_hosts(scenario: Scenario) -> list[Host]:
    hosts = []
    for name, table in scenario.hosts.items():
        login = [*table.ssh_options, "--", table.ssh or name]
        own = {} if table.local and table.address else _ssh_settings(login)
        address = (table.address or own.get("hostname", name)).strip("[]").lower()
        host = Host(name, _ports(scenario, table), address, table.bind)
        if own.get("connecttimeout", "").isdigit():
            host.login_s = int(own["connecttimeout"])
        if not table.local:
            host.ssh = _ssh_command(login, table.python, own, host.login_s, scenario.run.lease)
        hosts.append(host)
    return hosts


def _ports(scenario: Scenario, table: HostTable | None) -> tuple[int, int]:
    low, high = (table.ports if table else None) or scenario.run.ports
    return low, high


def _ssh_command(
    login: list[str], python: str, own: dict[str, str], login_s: float, lease_s: float
) -> list[str]:
    *options, dashes, target = login
    # OpenSSH keeps the first value of an option, so `ssh_options` come before these.
    defaults = ["BatchMode=yes", "RemoteCommand=none", f"ConnectTimeout={login_s}"]
    if own.get("serveraliveinterval", "0") == "0":
        # After an outage, TCP may wait two more minutes before it sends again.
        defaults += ["ServerAliveInterval=15", f"ServerAliveCountMax={int(lease_s) // 15 + 10}"]
    quoted = "~/" + shlex.quote(python[2:]) if python.startswith("~/") else shlex.quote(python)
    remote = f"exec {quoted} -P -m {SUPERVISOR}"
    return ["ssh", "-T", *options, *(f"-o{option}" for option in defaults), dashes, target, remote]


def _ssh_settings(login: list[str]) -> dict[str, str]:
    """Return what the user's SSH configuration says of a host."""
    with suppress(OSError, subprocess.SubprocessError):
        settings = subprocess.run(
            ["ssh", "-G", *login],
            capture_output=True,
            text=True,
            timeout=LOGIN_S,
            stdin=subprocess.DEVNULL,
        )
        return dict(line.partition(" ")[::2] for line in settings.stdout.splitlines())
    return {}
