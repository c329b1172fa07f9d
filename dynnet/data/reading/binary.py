"""Workbooks, MATLAB files and NumPy archives."""

import datetime
import io
import math
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from typing import Any

import attrs
import numpy as np
import openpyxl
from scipy import io as matlab

from dynnet import limits
from dynnet.data.reading.columns import Options, Table, table_of, with_time
from dynnet.data.reading.layout import grid_of
from dynnet.errors import DataError, DynnetError, listed, unknown_name

_SAMPLE_TIME_NAMES = "dt", "ts"
_SPLIT = "Split it into several files."


@contextmanager
def _parsing(kind: str) -> Iterator[None]:
    """Other people's parsers fail in many ways on a damaged file."""
    try:
        yield
    except DynnetError:
        raise
    except Exception as error:
        raise DataError(f"It is damaged, or no {kind} ({error}). Export it again.") from error


def read_archive(content: bytes, options: Options, sheet: str | None) -> Table:
    """An xlsx or npz file, which are both zip archives."""
    with _parsing("xlsx or npz file"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.require_within(size, limits.FILE_BYTES, "Its unpacked size in bytes", _SPLIT)
        limits.require_memory(4 * size, "Unpacking it", _SPLIT)
        if not all(name.endswith(".npy") for name in archive.namelist()):
            return _read_workbook(content, options, sheet)
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            return _from_arrays(dict(arrays), options)


def _read_workbook(content: bytes, options: Options, sheet: str | None) -> Table:
    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets = {one.title: one for one in book.worksheets}
    for one in sheets.values():
        one.reset_dimensions()
    if sheet is None:
        filled = [title for title, one in sheets.items() if _has_numbers(one)] or list(sheets)[:1]
        if len(filled) > 1:
            raise DataError(f"It has data in {listed(map(repr, filled))}. Choose one with sheet=.")
        sheet = filled[0]
    if sheet not in sheets:
        raise unknown_name(sheet, sheets, "sheet")
    rows = enumerate(([*map(_text, row)] for row in sheets[sheet].values), 1)
    return table_of(grid_of(rows, ragged=True), options, "")


def _has_numbers(sheet: Any) -> bool:
    rows = islice(sheet.values, 200)
    return sum(any(isinstance(cell, int | float) for cell in row) for row in rows) > 2


def _text(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):
        return repr(cell.total_seconds())
    return "" if cell is None else str(cell)


def read_matlab(content: bytes, options: Options) -> Table:
    """The vectors in a MAT-file, also those in a struct."""
    if content.startswith(b"MATLAB 7.3"):
        raise DataError("It is a version 7.3 MAT-file. Save it in MATLAB with the option -v7.")
    with _parsing("MAT-file"), warnings.catch_warnings(action="error"):
        size = sum(16 * math.prod(shape) for _, shape, _ in matlab.whosmat(io.BytesIO(content)))
        limits.require_memory(size, "Unpacking it", _SPLIT)
        variables = matlab.loadmat(io.BytesIO(content), simplify_cells=True)
    arrays: dict[str, Any] = {}
    for name, value in variables.items():
        fields = value if isinstance(value, dict) else {name: value}
        for field, array in fields.items():
            clash = field != name and (field in arrays or field in variables)
            arrays[f"{name}.{field}" if clash else field] = array
    return _from_arrays({k: v for k, v in arrays.items() if not k.startswith("__")}, options)


def _from_arrays(variables: Mapping[str, Any], options: Options) -> Table:
    arrays = {
        name: np.squeeze(value)
        for name, value in variables.items()
        if isinstance(value, np.ndarray | int | float)
    }
    for name, array in list(arrays.items()):
        if array.dtype.names:
            arrays |= {field: array[field] for field in array.dtype.names}
        elif array.dtype.kind in "mM" and array.ndim == 1:
            arrays[name] = (array - array[0]) / np.timedelta64(1, "s")
            options = attrs.evolve(options, time=name) if options.time is None else options
    arrays = {name: one.astype(float) for name, one in arrays.items() if one.dtype.kind in "biuf"}
    stated = (one for name, one in arrays.items() if name.casefold() in _SAMPLE_TIME_NAMES)
    dt = next((float(one) for one in stated if not one.ndim and one > 0), None)
    columns = [(name, one) for name, one in arrays.items() if one.ndim == 1 and one.size]
    matrices = {name: one for name, one in arrays.items() if one.ndim == 2}
    lengths = Counter(len(one) for _, one in columns)
    longest = max([*lengths, *(max(one.shape) for one in matrices.values())], default=0)
    if not longest:
        raise DataError("It holds no vectors of real numbers. Save each signal as a vector.")
    # A short vector is a parameter, and one that is nearly long enough is a signal cut short.
    if odd := [name for name, one in columns if longest / 2 < len(one) < longest]:
        raise DataError(
            f"{listed(map(repr, odd))} has fewer than the {longest} samples of the others. Cut "
            "them alike."
        )
    columns = [(name, one) for name, one in columns if len(one) == longest]
    matrices = {name: one for name, one in matrices.items() if longest in one.shape}
    for name, matrix in matrices.items():
        if (
            options.names is None
            or len(matrices) > 1
            or matrix.shape.count(len(options.names)) != 1
        ):
            raise DataError(
                f"{name!r} is a matrix of the shape {matrix.shape}, whose signals have no names. "
                "Pass names= with one for each if it is the only matrix, or save them as vectors."
            )
        signals = matrix.T if matrix.shape[1] == len(options.names) else matrix
        columns += zip(options.names, signals, strict=True)
    if options.names is not None and not matrices:
        raise DataError("Its vectors have names already. Rename them with columns=, not names=.")
    return attrs.evolve(with_time(columns, options.time, None), dt=dt)
