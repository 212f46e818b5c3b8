"""A fingerprint of this package's code, which tells two builds of one version apart."""

import functools
import hashlib
from pathlib import Path


@functools.cache
def fingerprint() -> str:
    files = sorted(Path(__file__).parent.rglob("*.py"))
    texts = (path.read_bytes().replace(b"\r\n", b"\n") for path in files)
    return hashlib.sha256(b"".join(texts)).hexdigest()[:12]
