"""`read_data`: from a file to a `Dataset`."""

from collections.abc import Iterable, Mapping
from typing import Literal

from dynnet import files
from dynnet.data.clock import interpolated, read_clock, require_order
from dynnet.data.dataset import Dataset
from dynnet.data.reading import binary, text
from dynnet.data.reading.columns import Options, Table, table_of
from dynnet.data.reading.layout import grid_of
from dynnet.display.progress import progress
from dynnet.errors import DataError, DynnetError, OptionError, checked_positive
from dynnet.model.declaration import checked_names
from dynnet.model.sample_time import measured_sample_time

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
    """The signals in a text, xlsx, mat or npz file. Columns of text are left out.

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
    encoding, sheet
        Of a text file, and of a workbook.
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
    options = Options(
        None if names is None else checked_names(names, "names"), time, decimal, dayfirst
    )
    content = files.read_bytes(file, _MEMORY_PER_BYTE)
    try:
        with progress(f"Reading {file.name}"):
            if content.startswith(b"PK\x03\x04") or file.suffix.lower() in (".xlsx", ".npz"):
                table = binary.read_archive(content, options, sheet)
            elif file.suffix.lower() == ".mat":
                table = binary.read_matlab(content, options)
            elif content.startswith(b"\xd0\xcf\x11\xe0"):
                raise DataError("It is a workbook in the old xls format. Save it as xlsx or CSV.")
            else:
                width = options.names and len(options.names)
                rows, delimiter = text.rows_of(
                    text.decoded(content, encoding), delimiter, decimal, width or None
                )
                del content
                table = table_of(grid_of(rows, ragged=False), options, delimiter)
        data = _on_the_clock(table, step, dt)
        return data if columns is None else data.renamed(columns)
    except DynnetError as error:
        raise type(error)(f"{file.name}: {error}") from error.__cause__


def _on_the_clock(table: Table, step: float | None, given: float | None) -> Dataset:
    if not table.signals:
        raise DataError("It holds no signals. Check the file, or pass time=False.")
    if table.stamps is None:
        data = Dataset(Dataset(table.signals, table.dt), given)
        return data if step is None else data.resample(step)
    label = f"The time column {table.time_name!r}"
    if step is not None:
        require_order(table.stamps, label, table.row)
        return Dataset(
            {k: interpolated(table.stamps, v, step) for k, v in table.signals.items()}, step
        )
    clock = read_clock(table.stamps, label, table.row, len(table.signals))
    dt = measured_sample_time(("its sample time", table.dt), [(label, clock.dt, clock.exact)])
    signals = {name: clock.spread(values) for name, values in table.signals.items()}
    return Dataset(Dataset.clocked(signals, dt, clock.exact), given)
