"""Load a class or a function by its name."""

import functools
import importlib
import inspect
import json
import os
import pickle
import sys
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from lqmesh_agent.errors import InputError
from lqmesh_agent.plugins import code
from lqmesh_agent.plugins.calls import explain


def load(name: str, what: str, options: str = "{}") -> Any:
    """Return an instance of a class, or a function with its options filled in."""
    source, _, attribute = name.rpartition(":")
    try:
        if source.startswith(code.OBJECT_PREFIX):
            found = pickle.loads(code.find(source) or b"")
        else:
            is_file = source.endswith(".py")
            found = getattr(
                _run_file(source) if is_file else importlib.import_module(source), attribute
            )
        given = json.loads(options)
        if inspect.isclass(found):
            return found(**given)
        return (
            functools.update_wrapper(functools.partial(found, **given), found) if given else found
        )
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"the {what} {name} does not load: {explain(error)}") from None


def require(instance: Any, what: str, name: str, *methods: str) -> None:
    if lacking := [method for method in methods if not callable(getattr(instance, method, None))]:
        raise InputError(f"the {what} {name} lacks the method {', '.join(lacking)}; add it")


def _run_file(source: str) -> ModuleType:
    """Each agent gets a module of its own, also where many share one process."""
    (folder, name), text = os.path.split(source), code.find(source)
    # A name of our own keeps a user's agent.py or random.py from replacing a real module.
    name = "lqmesh_plugin_" + name.removesuffix(".py")
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = source
    if folder not in sys.path:
        sys.path.append(folder)
    exec(_compiled(Path(source).read_bytes() if text is None else text, source), vars(module))
    return module


@functools.lru_cache(64)
def _compiled(text: bytes, source: str) -> CodeType:
    return compile(text, source, "exec", dont_inherit=True)
