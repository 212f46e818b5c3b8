"""The user's own code: a plant or a control law, loaded in its agent's process."""

import importlib
import importlib.util
import json
import sys
import traceback
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from lqmesh_agent.arrays import Floats
from lqmesh_agent.errors import InputError


class Plant(Protocol):
    """Hardware, or an outside simulator. Its constructor gets the scenario's `options`."""

    def read(self) -> ArrayLike:
        """Return the present state."""

    def apply(self, u: Floats) -> None:
        """Apply an input until the next one comes."""

    def stop(self) -> None:
        """Make the plant safe. This may be called twice, and while another call hangs."""


class Law(Protocol):
    """A control law. Its constructor gets the scenario's `law_options`."""

    def hold(self, x: Floats, neighbors: Floats) -> ArrayLike:
        """At a boundary, return a vector of x's size to hold. `neighbors` has a row for each."""

    def input(self, x: Floats, held: Floats) -> ArrayLike:
        """Return the input. This is called at the inner rate."""


def explain(error: BaseException) -> str:
    """Say what the user's code raised, and where."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if not frame.filename.startswith("<frozen")][-1:]
    place = "".join(f" at {Path(frame.filename).name}:{frame.lineno}" for frame in own)
    return f"{type(error).__name__}: {error}{place}"


def load(name: str, options: str, interface: type) -> Any:
    """Make an instance of `file.py:Class` or `module:Class`."""
    source, _, class_name = name.rpartition(":")
    what = interface.__name__.lower()
    try:
        module = (
            _load_file(Path(source)) if source.endswith(".py") else importlib.import_module(source)
        )
        kind = getattr(module, class_name)
        methods = [method for method in vars(interface) if not method.startswith("_")]
        if lacking := [method for method in methods if not callable(getattr(kind, method, None))]:
            raise InputError(f"the {what} {name} lacks the method {', '.join(lacking)}; add it")
        return kind(**json.loads(options))
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"the {what} {name} does not load: {explain(error)}") from None


def _load_file(path: Path) -> Any:
    # A name of our own keeps a user's agent.py or random.py from replacing a real module.
    name = f"lqmesh_plugin_{path.stem}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec
    assert spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    spec.loader.exec_module(module)
    return module


def as_vector(value: Any, size: int, what: str) -> Floats:
    """Return what the user's code gave as a vector, or raise ValueError."""
    vector = np.array(value, dtype=float).ravel()
    if len(vector) != size:
        raise ValueError(f"{what} has {len(vector)} number(s), but the scenario needs {size}")
    if not (np.abs(vector) < 1e100).all():
        raise ValueError(f"{what} is not finite: {vector.tolist()}")
    return vector
