"""A cluster's own observer. A launcher starts it as `python -m lqmesh.observer.process`."""

import os
from pathlib import Path

from lqmesh.hosts import registry
from lqmesh.hosts.registry import Entry
from lqmesh.observer.loop import Observer
from lqmesh_agent.errors import LqmeshError
from lqmesh_agent.process.parent import ParentPipe
from lqmesh_agent.process.pipe import take_standard_streams
from lqmesh_agent.process.run_dir import raise_descriptor_limit
from lqmesh_agent.process.signals import StopSignals
from lqmesh_agent.transport.keys import OBSERVER


def own_observer(cluster: Entry, parent: ParentPipe) -> Observer:
    """Return an observer that begins or continues the cluster's recording."""
    raise_descriptor_limit()
    path = Path(str(cluster.recording))
    return Observer(path, parent, cluster=cluster, key=cluster.key(OBSERVER))


def record(cluster: Entry, parent: ParentPipe) -> None:
    """Be the cluster's observer, until its run ends or a signal comes."""
    signals, observer = StopSignals.of_process(), own_observer(cluster, parent)
    cluster.home.register()
    with registry.locked(cluster.home.path):
        cluster = Entry.load(cluster.name)
        cluster.observer_pid = os.getpid()
        cluster.save()
    observer.run(signals)
    observer.await_launcher(signals)


def main() -> None:
    parent = ParentPipe(take_standard_streams())
    while not (orders := parent.orders()):
        pass
    if orders[0]["kind"] != "configure" or len(orders) > 1:
        return
    cluster = Entry.load(orders[0]["cluster"])
    try:
        record(cluster, parent)
    except LqmeshError as error:
        parent.log(str(error))
        raise SystemExit(1) from None
    finally:
        if parent.attached:
            cluster.home.unregister()  # if the launcher was killed, its keys must not outlive the run


if __name__ == "__main__":
    main()
    os._exit(0)  # the launcher waits for this end, and tearing down numpy is slow
