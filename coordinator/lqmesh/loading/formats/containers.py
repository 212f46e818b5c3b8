"""Tables inside binary files: spreadsheets, and MATLAB's and NumPy's arrays."""

import faulthandler
import io
import re
import warnings
import zipfile
from typing import Any

import numpy as np

from lqmesh.loading.formats.grid import Grid
from lqmesh.loading.formats.text import check_size
from lqmesh.util.wording import some
from lqmesh_agent.errors import InputError

ARRAYS = (".npy", ".npz", ".mat")
SPREADSHEETS = (".xlsx", ".xlsm")


def _unzipped(data: bytes) -> io.BytesIO:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()) // 4)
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
        book = openpyxl.load_workbook(_unzipped(data), read_only=True, data_only=True)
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


def read_array(data: bytes, suffix: str, variable: str | None, usual: tuple[str, ...]) -> Any:
    """Return a dense or sparse array of real numbers. Nothing is unpickled."""
    if suffix == ".npy":
        found = {"array": np.load(io.BytesIO(data), allow_pickle=False)}
    elif suffix == ".npz":
        found = dict(np.load(_unzipped(data), allow_pickle=False))
        if {"format", "shape", "data"} <= set(found):
            import scipy.sparse

            found = {"array": scipy.sparse.load_npz(io.BytesIO(data))}
    else:
        if data.startswith(b"MATLAB 7.3"):
            raise InputError("this is MATLAB's format 7.3; save it with save(..., '-v7')")
        found = _load_mat(data)
    numeric = {
        k: v
        for k, v in found.items()
        if hasattr(v, "dtype") and v.dtype.kind in "biuf" and v.ndim in (1, 2)
    }
    several = {name: array for name, array in numeric.items() if np.prod(array.shape) > 1}
    array = _choose(numeric if variable else several or numeric, variable, "variable", usual)
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)  # SciPy trusts a sparse file's indices
    return array


def _load_mat(data: bytes) -> dict[str, Any]:
    """Parse in a child process, because a damaged file can crash SciPy's reader."""
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    from scipy.io import loadmat

    stream: Any = io.BytesIO(data)
    with ProcessPoolExecutor(1, get_context("fork"), faulthandler.disable) as pool:
        return dict(pool.submit(loadmat, stream).result())


def array_grid(array: Any) -> Grid:
    dense = np.asarray(array.toarray() if hasattr(array, "toarray") else array, float)
    rows = dense.reshape(len(dense), -1).tolist()
    # Seventeen digits round-trip, and an exponent keeps 1.234 from looking like a thousand.
    return Grid.of(
        enumerate(([f"{x:.0f}" if x.is_integer() else f"{x:.17e}" for x in row] for row in rows), 1)
    )
