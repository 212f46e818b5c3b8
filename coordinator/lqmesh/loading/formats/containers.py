"""Tables inside binary files: spreadsheets, and MATLAB's and NumPy's arrays."""

import faulthandler
import io
import re
import warnings
import zipfile
from typing import Any, NamedTuple

import numpy as np

from lqmesh.loading.formats.grid import Grid, as_ids
from lqmesh.loading.formats.text import check_size
from lqmesh.util.wording import some
from lqmesh_agent.arrays import Floats
from lqmesh_agent.errors import InputError

ARRAYS = (".npy", ".npz", ".mat")
SPREADSHEETS = (".xlsx", ".xlsm")
MAX_PACKED_CELLS = 1_000_000
SMALL_BYTES = 100_000
"""A smaller file must not take long or much memory, however well it is packed."""
_ID_NAMES = ("id", "ids", "names", "labels", "agents")


def _unzipped(data: bytes, always_bytes: int, cure: str) -> io.BytesIO:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_size(size // 4)
    if size > always_bytes and len(data) < SMALL_BYTES:
        raise InputError(
            f"unpacked, it has {size >> 20} MB, over the limit for a file of its size; {cure}"
        )
    return io.BytesIO(data)


def _choose(found: dict[str, Any], wanted: str | None, key: str, usual: tuple[str, ...]) -> Any:
    if wanted is None:
        choices = (
            list(found) if len(found) < 2 else [name for name in found if name.lower() in usual]
        )
    else:
        choices = [name for name in found if name == wanted]
    if not found:
        raise InputError("the file holds no data")
    if len(choices) != 1:
        raise InputError(f'the file holds {some(found)}; pick one with {key} = "NAME"')
    return found[choices[0]]


def read_sheet(data: bytes, sheet: str | None, usual: tuple[str, ...]) -> Grid:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles and extensions
        book = openpyxl.load_workbook(
            _unzipped(data, 8 << 20, "save it as .csv"), read_only=True, data_only=True
        )
        filled = {}
        for page in book.worksheets:
            page.reset_dimensions()  # some programs state a sheet's size wrongly
            visible = page.sheet_state == "visible" or page.title == sheet
            if visible and any(any(cell is not None for cell in row) for row in page.values):
                filled[page.title] = page
        rows = enumerate(
            ([_cell_text(c) for c in row] for row in _choose(filled, sheet, "sheet", usual).rows), 1
        )
        return Grid.of((n, row) for n, row in rows if row and not row[0].startswith(("# ", "% ")))


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and value == int(value):
        padded = re.fullmatch("0+", cell.number_format or "")  # Excel's way to show leading zeros
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    return "" if value is None else str(value).replace("\xa0", " ")


class Array(NamedTuple):
    values: Any
    """Real numbers, dense or sparse."""
    ids: list[str] | None = None
    """The agents' ids, if the file has them beside the array."""


def read_array(data: bytes, suffix: str, variable: str | None, usual: tuple[str, ...]) -> Array:
    """Nothing is unpickled."""
    if suffix == ".npy":
        found = {"array": np.load(io.BytesIO(data), allow_pickle=False)}
    elif suffix == ".npz":
        found = dict(
            np.load(_unzipped(data, 160 << 20, "save it as a sparse matrix"), allow_pickle=False)
        )
        if {"format", "shape", "data"} <= set(found):
            import scipy.sparse

            found = {"array": scipy.sparse.load_npz(io.BytesIO(data))}
    else:
        found = _load_mat(data)
    numeric = {
        k: v
        for k, v in found.items()
        if hasattr(v, "dtype") and v.dtype.kind in "biuf" and v.ndim in (1, 2)
    }
    labels = [name for name in found if name.lower() in _ID_NAMES and name != variable]
    numeric = {name: v for name, v in numeric.items() if name not in labels} or numeric
    several = {name: array for name, array in numeric.items() if np.prod(array.shape) > 1}
    array = _choose(numeric if variable else several or numeric, variable, "variable", usual)
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)  # SciPy trusts a sparse file's indices
    elif isinstance(array, np.ndarray):
        square = array.ndim == 2 and len(array) == array.shape[1]
        cells = np.count_nonzero(array) if square else array.size
        if len(data) < SMALL_BYTES and cells > max(MAX_PACKED_CELLS, 30 * len(data)):
            raise InputError(
                f"an array of shape {array.shape} is over the limit for a file of this size"
            )
    for name in labels:
        ids = [
            str(np.ravel(cell)[0]).strip() for cell in np.ravel(found[name])[: max(array.shape) + 1]
        ]
        if found[name] is not array and len(ids) == array.shape[0]:
            return Array(array, as_ids(ids))
    return Array(array)


def _load_mat(data: bytes) -> dict[str, Any]:
    """Parse in a child process, because a damaged file can crash SciPy's reader."""
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    from scipy.io import loadmat

    stream: Any = io.BytesIO(data)
    with ProcessPoolExecutor(1, get_context("fork"), faulthandler.disable) as pool:
        return dict(pool.submit(loadmat, stream).result())


def dense(array: Any) -> Floats:
    if hasattr(array, "toarray") and np.prod(array.shape) > max(MAX_PACKED_CELLS, 30 * array.nnz):
        raise InputError(f"a sparse array of shape {array.shape} is too large to fill in")
    return np.asarray(array.toarray() if hasattr(array, "toarray") else array, float)


def array_grid(array: Any) -> Grid:
    rows = dense(array).reshape(array.shape[0], -1).tolist()
    # Seventeen digits round-trip, and an exponent keeps 1.234 from looking like a thousand.
    return Grid.of(
        enumerate(([f"{x:.0f}" if x.is_integer() else f"{x:.17e}" for x in row] for row in rows), 1)
    )
