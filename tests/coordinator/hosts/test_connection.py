"""The connection to a supervisor or an observer."""

import queue
import threading

from lqmesh.hosts.connection import Connection
from lqmesh_agent.process import pipe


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
