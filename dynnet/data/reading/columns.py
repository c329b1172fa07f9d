"""The columns of a file, each read as numbers, time stamps or text."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd

from dynnet.data.calendar import compact_dates
from dynnet.data.reading import numbers
from dynnet.data.reading.layout import CellGrid
from dynnet.data.reading.stamps import is_stamp
from dynnet.errors import DataError
from dynnet.numerics.arrays import Array

_PROBE = 200


@attrs.frozen
class ReadOptions:
    """The arguments of `read_data` that say what to read, and how."""

    names: tuple[str, ...] | None
    time: str | Literal[False] | None
    decimal: str | None
    dayfirst: bool | None
    sheet: str | None


@attrs.frozen(eq=False)
class Column:
    """One of a table. The `values` of time stamps are `None`."""

    name: str
    values: Array | None
    words: Sequence[int] = ()
    """The rows that hold text, which is NaN in `values`."""
    cells: Callable[[], list[str]] = list
    """Gives the text of every row, if the file has any."""
    dates: pd.Index | None = None
    """Stamps that the file keeps as date-times or durations."""

    @property
    def is_text(self) -> bool:
        """Whether it holds words, and too few numbers to be a signal with a fault in it."""
        if self.values is None or not self.words:
            return False
        count = int(np.count_nonzero(~np.isnan(self.values)))
        return count < len(self.words) or 5 * count < len(self.values)


def grid_columns(grid: CellGrid, options: ReadOptions, delimiter: str) -> list[Column]:
    """Those of a table of text."""
    names, places = _names(grid, options.names), range(grid.width)
    others = [index for index in places if not _holds_stamps(grid.column(index))]
    marks = _decimal_marks(grid, others, options.decimal, delimiter)
    return [_text_column(names[i], partial(grid.column, i), marks.get(i)) for i in places]


def typed_column(name: str, values: Any, decimal: str | None) -> Column:
    """That of a vector of numbers, date-times or text, from NumPy or pandas."""
    if values.dtype.kind in "mM":
        return Column(name, None, dates=pd.Index(values))
    if values.dtype.kind in "biuf" and isinstance(values, np.ndarray):
        return _or_dates(Column(name, values.astype(float, copy=False)))
    if values.dtype.kind in "biuf":
        return _or_dates(Column(name, values.to_numpy(dtype=float, na_value=np.nan)))
    cells = [
        "" if absent else one.decode("latin-1") if isinstance(one, bytes) else str(one)
        for one, absent in zip(values, pd.isna(values), strict=True)
    ]
    if _holds_stamps(cells):
        return _text_column(name, cells.copy, None)
    marks = numbers.possible_decimals(cells)
    return _text_column(name, cells.copy, decimal or max(marks, default="."))


def _holds_stamps(cells: Sequence[str]) -> bool:
    probe = list(islice(filter(str.strip, cells), _PROBE))
    return 2 * sum(map(is_stamp, probe)) > len(probe)


def _text_column(name: str, cells: Callable[[], list[str]], mark: str | None) -> Column:
    if mark is None:
        return Column(name, None, cells=cells)
    values, words = numbers.numbers_of(cells(), mark)
    if words and np.isnan(values).all() and (bare := numbers.without_unit(cells())):
        marks = numbers.possible_decimals(bare)
        values, words = numbers.numbers_of(bare, mark if len(marks) != 1 else min(marks))
    return _or_dates(Column(name, values, words, cells))


def _or_dates(column: Column) -> Column:
    dates = None if column.words else compact_dates(column.name, np.asarray(column.values))
    if dates is None:
        return column
    return Column(column.name, None, dates=dates)


def _names(grid: CellGrid, given: tuple[str, ...] | None) -> list[str]:
    if given is None and grid.header is None:
        raise DataError(
            f"It has no header that fits. Pass names= with one name for each of its {grid.width} "
            "columns or, if those are too many, delimiter= and decimal=."
        )
    if given is not None and len(given) != grid.width:
        raise DataError(
            f"names= has {len(given)} names, and the file has {grid.width} columns. Name each."
        )
    return list(given or grid.header or ())


def _decimal_marks(
    grid: CellGrid, columns: Sequence[int], given: str | None, delimiter: str
) -> dict[int, str]:
    """For each column: the mark that its cells show or, failing that, the other columns'."""

    def first_number(index: int, marks: str) -> int | None:
        cells = grid.column(index) if any(grid.has(index, mark) for mark in marks) else []
        marked = (p for p, cell in enumerate(cells) if re.search(f"[{marks}]", cell))
        return next((place for place in marked if numbers.is_number(cells[place])), None)

    if given or (delimiter != ";" and all(first_number(i, ",") is None for i in columns)):
        return dict.fromkeys(columns, given or ".")
    marked = {index: place for index in columns if (place := first_number(index, ".,")) is not None}
    possible = {index: numbers.possible_decimals(grid.column(index)) for index in marked}
    shown = set().union(*(marks for marks in possible.values() if len(marks) == 1))
    result = dict.fromkeys(columns, ".")
    for index, marks in possible.items():
        own, place = grid.column(index), marked[index]
        if not marks:
            raise DataError(f"Column {index + 1} mixes decimal points and commas. Make them alike.")
        if len(marks) == 2:
            # A column in which every cell would be in the thousands may well have another mark.
            other = ".,".replace(min(shown, default=""), "")
            apart = len(shown) == 1 and all(other in c for c in own if numbers.is_number(c))
            marks = marks if apart else shown
        if len(marks) != 1:
            raise DataError(
                f"{own[place].strip()!r} on line {grid.lines[place]} is ambiguous: its comma or "
                "point may be the decimal mark or separate thousands. Pass decimal=',' or "
                "decimal='.'."
            )
        result[index] = min(marks)
    return result
