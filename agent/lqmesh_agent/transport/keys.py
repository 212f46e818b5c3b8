"""CURVE keys. A cluster has one pair for each role, so that a newcomer needs no enrolment."""

import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Self

import zmq

from lqmesh_agent.errors import InputError

AGENT, OPERATOR, OBSERVER = ROLES = ("agent", "operator", "observer")


@dataclass(frozen=True)
class Key:
    role: str
    secret: str = field(repr=False)
    public_keys: dict[str, str]
    """The public key of each role."""

    def apply_as_client(self, socket: zmq.Socket[bytes]) -> None:
        socket.curve_secretkey = self.secret.encode()
        socket.curve_publickey = self.public_keys[self.role].encode()
        socket.curve_serverkey = self.public_keys[AGENT].encode()

    def save(self, path: Path) -> None:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            json.dump(asdict(self), file, indent=2)

    @classmethod
    def load(cls, path: Path, *roles: str) -> Self:
        """Read a key file, which must be of one of `roles`."""
        try:
            key = cls(**json.loads(path.read_bytes()))
            publics = [key.public_keys[role].encode() for role in ROLES]
            whole = all(len(public) == 40 for public in publics) and len(key.secret) == 40
            whole = (
                whole and zmq.curve_public(key.secret.encode()) == publics[ROLES.index(key.role)]
            )
        except OSError as error:
            raise InputError(f"cannot read the key {path}: {error.strerror}") from None
        except (ValueError, TypeError, KeyError, AttributeError, zmq.ZMQError):
            whole = False
        if not whole:
            raise InputError(f"{path} is not an lqmesh key; `lqmesh keygen` makes them")
        if key.role not in roles:
            raise InputError(f"{path} is an {key.role}'s key; this needs {roles[0]}.key")
        if path.stat().st_mode & 0o077:
            raise InputError(f"others can read the secret {path}; run: chmod 600 {path}")
        return key


def generate() -> dict[str, Key]:
    pairs = {role: [part.decode() for part in zmq.curve_keypair()] for role in ROLES}
    public_keys = {role: public for role, (public, _) in pairs.items()}
    return {role: Key(role, secret, public_keys) for role, (_, secret) in pairs.items()}


def write_keys(folder: Path) -> dict[str, Key]:
    keys = generate()
    for role, key in keys.items():
        key.save(folder / f"{role}.key")
    return keys
