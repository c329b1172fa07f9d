"""The cells of an xlsx workbook, as rows of text in which a number keeps its value."""

import datetime
import io
import re
import threading
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import Any

import openpyxl
from openpyxl.utils.datetime import MAC_EPOCH, from_excel, to_excel

from dynnet.data.calendar import DAY
from dynnet.data.reading.layout import CellGrid, Row, grid_of
from dynnet.data.reading.numbers import is_number, without_mark
from dynnet.errors import DataError, listed, unknown_name

_HEAD = 400
# What lies beyond so many empty columns or rows is no part of the table.
_MOST_EMPTY_COLUMNS, _MOST_EMPTY_ROWS = 50, 20_000
_EXCEL_ROWS = 1 << 20
# In days: a larger number is a date, whatever its format.
_LONGEST = 4000
_LITERAL = re.compile(r'\[.*?]|".*?"')
# The warnings filters belong to the process, so threads take turns at changing them.
_FILTERS = threading.Lock()


def workbook_grid(content: bytes, sheet: str | None) -> CellGrid:
    """That of the named sheet, or of the only one with numbers."""
    with _FILTERS, warnings.catch_warnings():
        # openpyxl warns of the styles and extensions that it would not write back.
        warnings.filterwarnings("ignore", category=UserWarning, module=r"openpyxl\.")
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = {one.title: one for one in book.worksheets}
        for one in sheets.values():
            one.reset_dimensions()
        if sheet is None:
            filled = [title for title, one in sheets.items() if _has_numbers(one)]
            if len(filled) > 1:
                raise DataError(
                    f"It has data in {listed(map(repr, filled))}. Choose one with sheet=."
                )
            sheet = (filled or list(sheets))[0]
        if sheet not in sheets:
            raise unknown_name(sheet, sheets, "sheet")
        # The calendar of 1904 has no false leap day, at which a running time would repeat itself.
        epoch, book.epoch = book.epoch, MAC_EPOCH
        return grid_of(_rows(sheets[sheet], epoch), ragged=True)


def _has_numbers(sheet: Any) -> bool:
    rows = islice(sheet.values, _HEAD // 2)
    return sum(any(isinstance(cell, int | float) for cell in row) for row in rows) > 2


def _width(sheet: Any) -> int:
    """Up to the last column of the table, as its first rows show it."""
    used = {k for row in islice(sheet.values, _HEAD) for k, x in enumerate(row) if x is not None}
    width = min(used, default=0) + 1
    for column in sorted(used):
        width = column + 1 if column - width < _MOST_EMPTY_COLUMNS else width
    return width


def _rows(sheet: Any, epoch: datetime.datetime) -> Iterator[Row]:
    """Without the empty ones at the end, which a format may carry down to the sheet's last."""
    last, blank = 0, None
    for line, row in enumerate(sheet.iter_rows(max_col=_width(sheet)), 1):
        if row is blank or all(cell.value is None for cell in row):
            blank = row
            if line - last > _EXCEL_ROWS:
                raise DataError("It has a cell beyond the last row of a sheet. Export it again.")
            continue
        cells = [_text(cell, epoch) for cell in row]
        if not last or line - last <= _MOST_EMPTY_ROWS:
            yield from ((empty, []) for empty in range(last + 1 if last else line, line))
            yield (last := line), cells
        elif any(map(is_number, cells)):
            raise DataError(f"Line {line} has a number, far below the table. Move or delete it.")


def _text(cell: Any, epoch: datetime.datetime) -> str:
    value = cell.value
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return without_mark(value)
    if isinstance(value, datetime.datetime):
        days = to_excel(value, MAC_EPOCH)
        # A time past 24 hours comes as a date, in a format that shows none.
        if days < _LONGEST and not re.search("(?i)[dy]", _LITERAL.sub("", cell.number_format)):
            minutes, seconds = divmod(round(days * DAY, 3), 60)
            return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
        value = from_excel(days, epoch)
    return "" if value is None else str(value)
