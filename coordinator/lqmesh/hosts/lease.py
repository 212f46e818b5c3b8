"""Keep a remote supervisor's lease through an outage of the network.

TCP doubles its wait at each try, so an old connection stays silent long after the network is back.
While it is silent, new logins renew the lease instead.
"""

import queue
from collections import deque
from collections.abc import Callable
from time import monotonic

from lqmesh.hosts.connection import Connection, Inbox
from lqmesh.hosts.host import Host

MAX_LOGINS = 4
_LOGIN_S = 2.0


def ping_interval_s(lease_s: float) -> float:
    return min(2.0, max(0.5, lease_s / 10))


def allowed_silence_s(lease_s: float) -> float:
    """Return the lease, and the time that a ping before an outage and a login after it may take."""
    return lease_s + 2 * ping_interval_s(lease_s) + _LOGIN_S


class Lease:
    def __init__(
        self,
        host: Host,
        supervisor: Connection,
        lease_s: float,
        log_in: Callable[[Host, Inbox], Connection],
    ) -> None:
        self._host, self._supervisor, self._lease_s, self._log_in = (
            host,
            supervisor,
            lease_s,
            log_in,
        )
        self._inbox: Inbox = queue.SimpleQueue()
        self._logins: deque[Connection] = deque()
        self._renewed_s = self._pinged_s = monotonic()

    def keep(self) -> bool:
        """Ping, or log in anew, if that is due. Say whether the lease still holds."""
        now_s, interval_s = monotonic(), ping_interval_s(self._lease_s)
        while not self._inbox.empty():
            login, message = self._inbox.get()
            if message["kind"] == "renew":
                self._renewed_s = now_s if message["renewed"] else self._renewed_s
                login.release()
        if now_s > self._pinged_s + 3 * interval_s:
            # This process stood still, so the silence says nothing of the host.
            self._renewed_s = now_s
        silent_s = now_s - max(self._supervisor.heard_s, self._renewed_s)
        if now_s > self._pinged_s + interval_s:
            self._pinged_s = now_s
            self._supervisor.send("ping")
            if self._host.ssh and now_s > self._supervisor.heard_s + 2 * interval_s:
                self._renew_by_login()
        return silent_s < allowed_silence_s(self._lease_s) + interval_s

    def _renew_by_login(self) -> None:
        if len(self._logins) == MAX_LOGINS:
            self._logins.popleft().close(grace_s=0)
        self._logins.append(self._log_in(self._host, self._inbox))
        self._logins[-1].send("renew", run_dir=self._host.run_dir)

    def close(self) -> None:
        while self._logins:
            self._logins.pop().close(grace_s=0)
