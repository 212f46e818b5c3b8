"""Dask as a launcher: it finds machines and starts a supervisor on each. It carries no sample."""

import atexit
import functools
import json
import os
import time
from pathlib import Path
from typing import Any

from lqmesh.hosts.connection import Connection, Inbox
from lqmesh.hosts.host import LOGIN_S, Host
from lqmesh.util.extras import require
from lqmesh_agent.errors import InputError, RunError
from lqmesh_agent.log import printable
from lqmesh_agent.supervisor import dask_bridge

WORKERS_S = 600
"""How long a batch queue may take to deliver the workers that were asked for."""


_TLS_KEYS = ("tls_ca_file", "tls_client_cert", "tls_client_key")


@functools.cache
def _client(scheduler: str, **tls: str) -> Any:
    distributed = require("distributed", "dask")
    security = distributed.Security(require_encryption=True, **tls) if tls else None
    try:
        client = distributed.Client(
            scheduler, timeout=LOGIN_S, set_as_default=False, security=security
        )
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        cure = "; give Dask its certificates under distributed.comm.tls" * scheduler.startswith(
            "tls"
        )
        raise RunError(f"cannot reach the Dask scheduler at {scheduler}: {error}{cure}") from None
    atexit.register(client.close)
    return client


def client_of(scheduler: Any) -> Any:
    address, tls = _located(scheduler)
    return _client(address, **tls)


def _located(scheduler: Any) -> tuple[str, dict[str, str]]:
    """Return the address and the TLS settings of a text, a cluster or a client."""
    if isinstance(scheduler, str | Path):
        return scheduler_address(str(scheduler)), {}
    address = getattr(scheduler, "scheduler_address", None)
    address = address or getattr(getattr(scheduler, "scheduler", None), "address", None)
    if not isinstance(address, str):
        raise InputError(
            "scheduler takes an address, a scheduler file, or a Dask cluster or client"
        )
    security = getattr(scheduler, "security", None) if address.startswith("tls") else None
    return address, {key: own for key in _TLS_KEYS if (own := getattr(security, key, None))}


def scheduler_address(scheduler: str) -> str:
    """Return the address itself, or the one in a scheduler file."""
    if "://" in scheduler or (":" in scheduler and not Path(scheduler).exists()):
        return scheduler
    try:
        return str(json.loads(Path(scheduler).read_bytes())["address"])
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{scheduler} is neither HOST:PORT nor a Dask scheduler file") from None


def dask_hosts(scheduler: Any, workers: int | None, ports: tuple[int, int]) -> list[Host]:
    """Return one host for each machine that has a worker."""
    address, tls = _located(scheduler)
    client, patience_s = _client(address, **tls), WORKERS_S if workers else LOGIN_S
    # An adaptive cluster starts a worker only for a task.
    require("distributed", "dask").fire_and_forget(client.submit(time.sleep, 2, pure=False))
    try:
        client.wait_for_workers(workers or 1, timeout=patience_s)
    except TimeoutError:
        raise RunError(
            f"the Dask scheduler at {address} has fewer than {workers or 1} worker(s) after "
            f"{patience_s} s; start some, and wait for them with --workers"
        ) from None
    machines = {
        w.split("://")[-1].rpartition(":")[0].strip("[]"): w for w in sorted(client.nthreads())
    }
    return [
        Host(name, ports, name, scheduler=address, worker=w, tls=tls)
        for name, w in machines.items()
    ]


class DaskConnection(Connection):
    def __init__(self, host: Host, inbox: Inbox) -> None:
        self._client = _client(str(host.scheduler), **host.tls)
        self._worker = host.worker
        self._token = os.urandom(8).hex()
        try:
            self._complaint = (
                "" if host.worker in self._client.nthreads() else "its Dask worker is gone"
            )
        except Exception as error:  # whatever ends the scheduler's connection
            self._complaint = printable(f"its Dask scheduler was lost ({error})")
        self._detached = False
        self._call(dask_bridge.start)
        if not self._complaint:
            task = self._client.submit(
                dask_bridge.occupy, self._token, workers=[host.worker], key=f"lqmesh-{self._token}"
            )
            require("distributed", "dask").fire_and_forget(task)
        super().__init__(inbox)

    def disconnect(self) -> None:
        self._detached = True  # the worker keeps the pipe open
        self.release()

    def close(self, grace_s: float) -> None:
        self._write(None)
        self.release()

    def exit_reason(self) -> str:
        return self._complaint or "its supervisor ended"

    def _read(self) -> bytes | None:
        return None if self._detached else self._call(dask_bridge.read, 0.5)

    def _write(self, data: bytes | None) -> None:
        if data:
            self._call(dask_bridge.write, data)
        elif data is None and not self._detached:
            self._call(dask_bridge.close)

    def _call(self, function: Any, *arguments: Any) -> bytes | None:
        if self._complaint:
            return None
        try:
            results = self._client.run(function, self._token, *arguments, workers=[self._worker])
            result: bytes | None = results[self._worker]
        except ImportError as error:
            self._complaint = f"lqmesh is not installed on its Dask worker; install it ({error})"
        except Exception as error:  # whatever ends a worker's connection
            self._complaint = printable(f"its Dask worker was lost ({error})")
        else:
            return result
        return None
