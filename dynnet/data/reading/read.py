"""`read_data`: from a file to a `Dataset`."""

import io
import re
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Literal

import attrs
import numpy as np

from dynnet import files, limits
from dynnet.data.dataset import Dataset
from dynnet.data.reading import labview, text
from dynnet.data.reading.arrays import npz_variables, parquet_tables, variable_tables
from dynnet.data.reading.columns import ReadOptions, grid_columns
from dynnet.data.reading.layout import CellGrid, grid_of
from dynnet.data.reading.matlab import matlab_variables
from dynnet.data.reading.merging import as_dataset
from dynnet.data.reading.parsing import SPLIT, parsing, require_room
from dynnet.data.reading.tables import LoggedTable, Reader
from dynnet.data.reading.workbook import workbook_grid
from dynnet.display.progress import progress
from dynnet.errors import DataError, DynnetError, FileError, OptionError, checked_positive
from dynnet.model.declaration import checked_names

_MEMORY_PER_BYTE = 8


def read_data(
    path: files.PathLike,
    *,
    names: Iterable[str] | None = None,
    columns: Mapping[str, str] | None = None,
    time: str | Literal[False] | None = None,
    dt: float | None = None,
    resample: float | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Dataset:
    """The signals in a text, xlsx, mat, npz or Parquet file. Columns of text are left out.

    A file with a tag, a time and a value in each row gives a signal for each tag.

    The arguments are needed only where the file is ambiguous, and an error then names the one.

    Parameters
    ----------
    names
        A name for every column, where there is no header or in its place.
    columns
        A mapping from a column's name to the name of its signal in the network.
    time
        The time column, or `False` for none. By default the first that holds date-times or is
        called so. It gives `dt`, and the samples that it skips become gaps.
    dt
        The sample time, which must agree with the time column.
    resample
        Interpolate to this sample time, for stamps that are not evenly spaced.
    delimiter, decimal
        Between cells (``" "`` for any white space), and in numbers.
    dayfirst
        Whether 01/02/2024 is the first of February.
    encoding
        That of a text file.
    sheet
        The sheet of a workbook, or the struct of a MAT-file.
    """
    file = files.checked_path(path)
    if decimal not in (None, ".", ","):
        raise OptionError(f"decimal must be '.' or ',', not {decimal!r}.")
    if delimiter is not None and (
        not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n'
    ):
        raise OptionError(f"delimiter must be one character, such as ';', not {delimiter!r}.")
    if not (time is None or time is False or isinstance(time, str)):
        raise OptionError(f"time must be the name of a column or False, not {time!r}.")
    step = None if resample is None else checked_positive(resample, "resample")
    if dayfirst not in (None, True, False):
        raise OptionError(f"dayfirst must be True or False, not {dayfirst!r}.")
    given = None if names is None else checked_names(names, "names")
    options = ReadOptions(given, time, decimal, dayfirst, sheet)
    try:
        with progress(f"Reading {file.name}"), limits.within_memory("Reading it", SPLIT):
            tables = _tables(file, options, delimiter, encoding, dt is not None or time is False)
            data = as_dataset(tables, step, dt)
        return data if columns is None else data.renamed(columns)
    except FileError:
        raise
    except DynnetError as error:
        raise type(error)(f"{file.name}: {error}") from error.__cause__


def _tables(
    file: Path, options: ReadOptions, delimiter: str | None, encoding: str | None, timed: bool
) -> list[LoggedTable]:
    content, suffix = files.read_bytes(file, _MEMORY_PER_BYTE), file.suffix.lower()
    if content.startswith(b"PK\x03\x04") or suffix in (".xlsx", ".npz"):
        with parsing("xlsx or npz file"), zipfile.ZipFile(io.BytesIO(content)) as archive:
            require_room(sum(member.file_size for member in archive.infolist()))
            if not all(name.endswith(".npy") for name in archive.namelist()):
                return _of_grid(workbook_grid(content, options.sheet), options, "")
            variables = npz_variables(content)
        return variable_tables(variables, options, timed)
    if suffix == ".mat" or content.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")):
        return variable_tables(matlab_variables(content), options, timed)
    if suffix == ".parquet" or content[:4] == content[-4:] == b"PAR1":
        return parquet_tables(content, options)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("It is a workbook in the old xls format. Save it as xlsx or CSV.")
    source, stated = text.decoded(content, encoding), None
    del content
    is_labview = source.startswith(labview.SIGNATURE)
    if is_labview and delimiter is None:
        delimiter = "," if source.startswith(f"{labview.SIGNATURE},") else "\t"
    width = len(options.names) if options.names else None
    rows, delimiter = text.rows_of(source, delimiter, options.decimal, width)
    if is_labview:
        rows, names, stated = labview.labview_rows(rows, options.names)
        options = attrs.evolve(options, names=names)
    tables = _of_grid(grid_of(rows, ragged=is_labview), options, delimiter)
    return [attrs.evolve(table, dt=stated) for table in tables]


def _of_grid(grid: CellGrid, options: ReadOptions, delimiter: str) -> list[LoggedTable]:
    minutes = bool(re.search(r"(?i)(?<![h:])mm:ss", grid.preamble))
    columns = grid_columns(grid, options, delimiter)
    return Reader(columns, options, np.array(grid.lines), minutes).tables()
