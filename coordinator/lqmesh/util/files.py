"""Writing output files so that a failure loses nothing."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lqmesh_agent.errors import InputError


def cannot_write(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot write {path}: {error.strerror or error}; choose another path")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write, which takes the place of `path` only once it is whole."""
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
