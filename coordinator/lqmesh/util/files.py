"""Writing output files so that a failure loses nothing."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lqmesh.util.locks import refuse_if_live
from lqmesh_agent.errors import InputError


def cannot_write(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot write {path}: {error.strerror or error}; choose another path")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write, which takes the place of `path` only once it is whole."""
    refuse_if_live(path)
    device = path.exists() and not (path.is_file() or path.is_dir())
    target = path.resolve()
    draft = path if device else target.with_name(f".lqmesh-{os.getpid()}{path.suffix}")
    try:
        yield draft
        if not device:
            draft.replace(target)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        if not device and draft.exists():
            draft.unlink()


def is_on_network(path: Path, mounts: Path = Path("/proc/self/mounts")) -> bool:
    """Say whether a path lies on a file system that several machines may share."""
    try:
        rows = [line.split() for line in mounts.read_text(errors="replace").splitlines()]
    except OSError:
        return False
    kinds = {re.sub(r"\\(\d{3})", lambda m: chr(int(m[1], 8)), row[1]): row[2] for row in rows}
    kind = next((kinds[str(p)] for p in path.resolve().parents if str(p) in kinds), "")
    return bool(re.match(r"nfs|cifs|smb|9p|afs|ceph|lustre|gpfs|beegfs|virtiofs|fuse(?!blk)", kind))
