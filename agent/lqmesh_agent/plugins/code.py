"""The code that travels with a launch: the text of a file, or a pickled class or function.

It comes only from the user's own process or launch connection, and never from an agent's socket.
"""

from contextlib import suppress

OBJECT_PREFIX = "python-object-"
_known: dict[str, bytes] = {}


def source_of(name: str) -> str:
    """Return the file, module or object of a name such as `file.py:Class`."""
    return name.rpartition(":")[0]


def digest(code: bytes) -> str:
    from hashlib import sha256  # agents never call this, and OpenSSL would slow their forks

    return sha256(code).hexdigest()


def provide(code: dict[str, bytes]) -> None:
    """Have these sources loaded from here, and not from this machine's files."""
    _known.update(code)


def find(source: str) -> bytes | None:
    if source.endswith(".py") and source not in _known:
        with suppress(OSError), open(source, "rb", buffering=0) as file:
            return file.read()
    return _known.get(source)


def collect(*names: str | None) -> dict[str, bytes]:
    """Return what another process needs to load these. A module must be installed there."""
    sources = (source_of(name) for name in names if name)
    return {source: code for source in sources if (code := find(source)) is not None}
