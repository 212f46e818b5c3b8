"""One file for each agent, to start by hand."""

import os
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

import tomli_w

from lqmesh.hosts.host import Host, listed_hosts, local_host
from lqmesh.hosts.placement import place
from lqmesh.loading.agent_file import agent_tables
from lqmesh.scenario import plan
from lqmesh.scenario.models import Keys
from lqmesh.scenario.scenario import Scenario
from lqmesh.util.files import cannot_write
from lqmesh_agent.config import AgentConfig
from lqmesh_agent.errors import InputError
from lqmesh_agent.plugins.code import digest
from lqmesh_agent.transport import addresses, keys


def split(scenario: Scenario, folder: Path, insecure: bool) -> dict[Path, str]:
    """Write the files, and the keys if any are needed. Return each file's address."""
    hosts = {host.name: host for host in listed_hosts(scenario) or [local_host(scenario)]}
    placement, lives = place(scenario, list(hosts)), plan.launched_lives(scenario)
    if scenario.safety:
        raise InputError(
            "agents' files cannot hold [safety]; launch the scenario with [hosts] instead"
        )
    if any(not source.endswith(".py") for source in scenario.code()):
        raise InputError("an agent's file cannot hold a Python object; name it as file.py:Class")
    taken: Counter[str] = Counter()
    ports = {i: _next_port(hosts[placement[i]], taken) for i in lives}
    where = {
        i: addresses.tcp_address(hosts[placement[i]].address or "127.0.0.1", ports[i])
        for i in lives
    }
    secure = bool(scenario.hosts) and not insecure
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is not an empty folder; choose a new one")
    written, names = {}, Counter[str]()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if secure:
            keys.write_keys(folder)
        for i, config in plan.agent_configs(scenario, os.urandom(4).hex(), where).items():
            own = _with_code_beside(scenario.keys_of(config.id), config, folder)
            tables, host = agent_tables(config, own), hosts[placement[i]]
            if host.bind or not addresses.is_numeric(host.address or "127.0.0.1"):
                listen = addresses.tcp_address(
                    host.bind or _every_interface(str(host.address)), ports[i]
                )
                tables |= {"listen": listen, "advertise": config.address}
            tables |= {"key": "agent.key"} if secure else {"insecure": True} if insecure else {}
            path = folder / _file_name(config.id, names)
            path.write_text(tomli_w.dumps(tables), encoding="utf-8")
            written[path] = config.address
    except OSError as error:
        raise cannot_write(folder, error) from None
    return written


def _every_interface(name: str) -> str:
    with suppress(InputError):
        return "::" if ":" in addresses.resolve(name) else "0.0.0.0"
    return "0.0.0.0"


def _with_code_beside(own: Keys, config: AgentConfig, folder: Path) -> Keys:
    """Copy an agent's law and driver into the folder, and return its keys that name the copies."""

    def copied(name: str) -> str:
        source, _, member = name.rpartition(":")
        if (text := config.code.get(source)) is None:
            return name
        copy = folder / Path(source).name
        if copy.exists() and copy.read_bytes() != text:
            copy = copy.with_stem(f"{copy.stem}_{digest(text)[:8]}")
        copy.write_bytes(text)
        return f"{copy.name}:{member}"

    if config.model.has_own_law:
        own = own | {"law": copied(config.model.law)}
    if config.model.driver:
        own = own | {"plant": own["plant"] | {"driver": copied(config.model.driver)}}
    return own


def _next_port(host: Host, taken: Counter[str]) -> int:
    port = host.ports[0] + taken[str(host.address)]
    taken[str(host.address)] += 1
    if port > host.ports[1]:
        raise InputError(f"{host} has more agents than ports; widen `ports`")
    return port


def _file_name(agent_id: str, used: Counter[str]) -> str:
    stem = "agent-" + re.sub(r"[^\w-]", "_", agent_id)[:50]
    used[stem.lower()] += 1  # some file systems ignore case
    return f"{stem}.toml" if used[stem.lower()] == 1 else f"{stem}.{used[stem.lower()]}.toml"
