"""Optional dependencies."""

import importlib
from typing import Any

from lqmesh_agent.errors import InputError


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'this needs the extra "{extra}"; install it from a clone of lqmesh with: '
            f'pip install ".[{extra}]"'
        ) from None
