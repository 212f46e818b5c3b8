"""A fingerprint of this package's code, which tells two builds of one version apart."""

import functools
import zlib
from pathlib import Path


@functools.cache
def fingerprint() -> str:
    files = sorted(Path(__file__).parent.rglob("*.py"))
    texts = (path.read_bytes().replace(b"\r\n", b"\n") for path in files)
    # Not hashlib, since OpenSSL in the supervisor would slow each fork.
    return f"{zlib.crc32(b''.join(texts)):08x}"
