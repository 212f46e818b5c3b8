"""The observer's loop. A launcher starts it as `python -m lqmesh.observer.process`."""

import os
import sqlite3
from contextlib import suppress
from pathlib import Path
from time import monotonic

import zmq

from lqmesh.observer.recorder import Recorder
from lqmesh_agent.errors import InputError, LqmeshError, RunError
from lqmesh_agent.events import ending_of
from lqmesh_agent.messages import wire
from lqmesh_agent.process.parent import ParentPipe
from lqmesh_agent.process.pipe import take_standard_streams
from lqmesh_agent.process.run_dir import RunDir, raise_descriptor_limit
from lqmesh_agent.process.signals import StopSignals
from lqmesh_agent.transport.keys import OBSERVER, Key
from lqmesh_agent.transport.sockets import Dialer, drain, make_socket, monitor_event

COMMIT_S = 0.25
QUIET_S = 1.0
"""Once told to finish, the observer waits this long for an agent's last report."""


class Observer:
    def __init__(
        self, path: Path, addresses: list[str], parent: ParentPipe, key: Key | None
    ) -> None:
        self._path = path
        self._parent = parent
        self._signals = StopSignals.of_process()
        self._recorder = Recorder(path, parent.log)
        self._expected = len(addresses)
        self._finish_s: float | None = None
        self._context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        self._socket = make_socket(self._context, zmq.SUB)
        self._socket.subscribe(wire.OBSERVER_TOPIC)
        self._monitor = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self._dialer = Dialer(self._socket, key)
        for address in addresses:
            self._dialer.dial(address)
        self._poller = zmq.Poller()
        for source in self._socket, self._monitor, self._signals.fileno():
            self._poller.register(source, zmq.POLLIN)
        if parent.pipe:
            self._poller.register(parent.pipe.fileno(), zmq.POLLIN)

    def run(self) -> None:
        """Record until the run is over, or until told to stop."""
        try:
            try:
                self._record()
            finally:
                self._recorder.close()
        except sqlite3.Error as error:
            raise RunError(
                f"the recording {self._path} ends here: {error}. What was written is kept, and "
                "the agents go on"
            ) from None
        finally:
            self._socket.disable_monitor()
            self._context.destroy(linger=0)

    def _record(self) -> None:
        commit_s = 0.0
        while not self._is_over():
            ready = dict(self._poller.poll(round(COMMIT_S * 1000)))
            closed = []
            while self._monitor in ready and self._monitor.poll(0):
                closed.append(monitor_event(self._monitor)[1])
            while self._take_reports() and closed:
                pass  # an agent has vanished only if no ending of its own is still queued
            if closed:
                self._handle_closures(set(closed))
            self._obey(ready)
            if len(self._recorder.sources) >= self._expected:
                self._parent.tell_once("ready")
            if monotonic() >= commit_s:
                self._recorder.commit(monotonic())
                self._parent.offer("working")
                commit_s = monotonic() + COMMIT_S

    def _take_reports(self) -> bool:
        taken = False
        for frame in drain(self._socket):
            taken = True
            for address in self._recorder.receive(frame, monotonic()):
                with suppress(InputError):
                    self._dialer.dial(address)
        return taken

    def _handle_closures(self, endpoints: set[str]) -> None:
        for address, endpoint in list(self._dialer.endpoints.items()):
            if endpoint in endpoints:
                self._recorder.disconnected(address)
                if address.startswith("ipc://"):
                    self._dialer.hang_up(address)

    def _obey(self, ready: dict[object, int]) -> None:
        finish = self._signals.fileno() in ready and self._signals.received()
        pipe = self._parent.pipe
        if pipe and pipe.fileno() in ready:
            finish |= any(o["kind"] in ("halt", "abandon") for o in self._parent.orders())
            if self._parent.pipe is None:
                self._poller.unregister(pipe.fileno())
        if finish and self._finish_s is None:
            self._finish_s = monotonic() + QUIET_S

    def _is_over(self) -> bool:
        endings = {source.ending for source in self._recorder.sources.values()}
        if self._finish_s is not None:
            return None not in endings or (monotonic() > self._finish_s and not self._lags())
        return None not in endings and any(ending_of(kind).ends_run for kind in endings)

    def _lags(self) -> bool:
        assert self._finish_s is not None
        return bool(self._socket.poll(0)) and monotonic() < self._finish_s + 10 * QUIET_S


def main() -> None:
    raise_descriptor_limit()
    parent = ParentPipe(take_standard_streams())
    while not (orders := parent.orders()):
        pass
    if orders[0]["kind"] != "configure" or len(orders) > 1:
        return
    order = orders[0]
    home = RunDir(order["run_dir"])
    home.register()
    try:
        key = Key.load(home.path / "observer.key", OBSERVER) if order["secure"] else None
        Observer(Path(order["path"]), order["addresses"], parent, key).run()
    except LqmeshError as error:
        parent.log(str(error))
        raise SystemExit(1) from None
    finally:
        if parent.attached:
            home.unregister()  # if the launcher was killed, its keys must not outlive the run


if __name__ == "__main__":
    main()
    os._exit(0)  # the launcher waits for this end, and tearing down numpy is slow
