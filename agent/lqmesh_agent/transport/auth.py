"""The authenticator, without which CURVE would admit anyone who knows the public key."""

from typing import Any

import zmq
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils import z85

from lqmesh_agent.transport.keys import Key

DOMAIN = "lqmesh"


class Authenticator(ThreadAuthenticator):
    """Admits the cluster's keys, and stamps each message with the role of its sender."""

    def __init__(self, context: zmq.Context[Any], key: Key) -> None:
        super().__init__(context)
        self._key = key
        self._roles = {public.encode(): role for role, public in key.public_keys.items()}
        self.configure_curve_callback(DOMAIN, self)

    def guard(self, socket: zmq.Socket[bytes]) -> None:
        """Make the socket's later binds demand a known key."""
        socket.curve_secretkey = self._key.secret.encode()
        socket.curve_server = 1
        socket.zap_domain = DOMAIN.encode()
        socket.zap_enforce_domain = 1  # refuse every client if this thread has ended

    def callback(self, domain: str, client_key: bytes) -> bool:
        return client_key in self._roles

    def curve_user_id(self, client_public_key: bytes) -> str:
        return self._roles[z85.encode(client_public_key)]
