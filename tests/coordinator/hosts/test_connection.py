"""The connection to a supervisor or an observer."""

import queue
import shutil
import subprocess
import threading

from lqmesh.hosts.connection import Connection
from lqmesh_agent.messages import wire
from lqmesh_agent.process import pipe
from lqmesh_agent.process.spawn import SUPERVISOR, python_command
from sandbox import eventually


def test_a_connection_has_its_last_message_before_it_is_let_go():
    """The launcher exits right after; a `detach` that was still queued would end the observer."""

    class Slow(Connection):
        def _read(self):
            stopped.wait()

        def _write(self, data):
            stopped.wait(0.05)
            written.append(data)

    written, stopped = [], threading.Event()
    helper = Slow(queue.SimpleQueue())
    helper.send("detach")
    helper.disconnect()
    assert written[0] == pipe.encode("detach")
    stopped.set()


def test_an_observers_supervisor_ends_with_the_cluster_though_its_connection_stays_open(sandbox):
    (run_dir := sandbox.folder / "run").mkdir()
    supervisor = sandbox.start(
        command=python_command(SUPERVISOR), stdin=subprocess.PIPE, text=False
    )
    fetch = wire.encode(b"", wire.Fetch(b"token", [], False, False))
    supervisor.stdin.write(pipe.encode("fetch", run_dir=str(run_dir), fetch=fetch))
    supervisor.stdin.flush()
    eventually(lambda: list(run_dir.iterdir()))
    shutil.rmtree(run_dir)
    assert supervisor.wait(30) == 0
