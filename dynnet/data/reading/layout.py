"""Rows of cells as named columns: where the header and the data are among titles and comments."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import TypeAlias

import attrs

from dynnet.data.clock import is_time
from dynnet.data.gap_markers import is_gap
from dynnet.data.reading.numbers import is_number
from dynnet.data.reading.stamps import is_stamp
from dynnet.display.progress import advance
from dynnet.errors import DataError, DataWarning

Row: TypeAlias = tuple[int, list[str]]

_SAMPLE_ROWS = 400
# Few enough to be freed before the garbage collector starts to scan them.
_ROWS_AT_A_TIME = 256
_SEPARATOR = "\0"
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|.*[%°/^²³].*|-*|1|units?|(deg ?|°)?[cfk]|"
    r"[kmcµu]?(s|m|g|l|v|a|w|n|pa|hz|bar)|"
    r"secs?|seconds?|min|minutes?|h|hr?s?|hours?|rpm|psig?|barg|ppm|rad|deg|nm|volts?|percent|pct|"
    r"celsius|kelvin|watts?|amps?|a\.?u\.?|gpm|ph|.*(hh:mm|mm:ss|yyyy).*"
)


def is_comment(cells: Sequence[str]) -> bool:
    """Whether a row is a comment. One that begins with ``#N/A`` is not."""
    if not cells or not cells[0].lstrip().startswith(("#", "%", "//")):
        return False
    # A spreadsheet fills a cell that is too narrow with #.
    filled = len(cells[0]) > 2 and any(map(is_number, cells[1:]))
    return not is_gap(cells[0]) or not (filled or cells[0].strip("# "))


@attrs.frozen(eq=False)
class CellGrid:
    """The cells below the header, packed by column, and the line of each row."""

    header: list[str] | None
    preamble: str
    lines: list[int]
    _packed: list[list[str]]

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self._packed)

    def column(self, index: int) -> list[str]:
        """The cells of one column."""
        return _SEPARATOR.join(self._packed[index]).split(_SEPARATOR)

    def has(self, index: int, character: str) -> bool:
        """Whether some cell of a column holds a character."""
        return any(character in block for block in self._packed[index])


def grid_of(rows: Iterable[Row], ragged: bool) -> CellGrid:
    """Find the table. With `ragged`, as in a workbook, a row may stop short of its last cells."""
    rows = iter(rows)
    head = list(more := list(islice(rows, _SAMPLE_ROWS)))
    # A record may begin with a long gap.
    while len(more) == _SAMPLE_ROWS and all(is_gap(c) for _, cells in more[-9:] for c in cells):
        head += (more := list(islice(rows, _SAMPLE_ROWS)))
    filled = [row for row in head if _trimmed(row[1]) and not is_comment(row[1])]
    valued = _valued_columns([cells for _, cells in filled])
    if not valued:
        raise DataError("It holds no table of numbers. Check the file, or pass delimiter=.")
    start = _first_data_line(filled, valued)
    usual = Counter(len(cells) for line, cells in filled if line >= start).most_common(1)[0][0]
    header, start = _header([row for row in head if row[0] < start], valued, start, usual)
    widths = Counter(len(_trimmed(cells)) for line, cells in filled if line >= start)
    width = len(_trimmed(header)) if header else max(widths)
    if max(valued) >= width and header and len(header) > max(valued):
        width = max(valued) + 1
    if max(valued) >= width:
        start = next(
            (n for n, cells in filled if n >= start and len(_trimmed(cells)) > width), start
        )
        raise DataError(
            f"The header has {width} names, but line {start} has {max(valued) + 1} values. A comma "
            "may be both the separator and the decimal mark; pass delimiter= and decimal=, or "
            "names=."
        )

    body = _checked(chain((row for row in head if row[0] >= start), rows), width, valued, ragged)
    lines: list[int] = []
    packed: list[list[str]] = [[] for _ in range(width)]
    while block := list(islice(body, _ROWS_AT_A_TIME)):
        lines += (line for line, _ in block)
        for own, cells in zip(
            packed, zip(*(cells for _, cells in block), strict=True), strict=True
        ):
            own.append(_SEPARATOR.join(cells))
        advance()
    if not lines:
        raise DataError("It holds no complete row of numbers. Check the file.")
    return CellGrid(
        header and header[:width],
        " ".join(chain(*(cells for line, cells in head if line < start))),
        lines,
        packed,
    )


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def _valued_columns(rows: Sequence[list[str]]) -> list[int]:
    """The columns that hold numbers or times in the last rows, which are past any preamble."""
    numeric = [cells for cells in rows if any(map(_is_value, cells))]
    last = numeric[-max(1, min(60, len(numeric) // 2)) :]
    votes: Counter[int] = Counter()
    for cells in last:
        for index, cell in enumerate(cells):
            votes[index] += 1 if _is_value(cell) else 0 if is_gap(cell) else -1
    usual = Counter(map(len, last)).most_common(1)[0][0] if last else 0
    return sorted(index for index, vote in votes.items() if vote > 0 and index < usual)


def _first_data_line(rows: Sequence[Row], valued: Sequence[int]) -> int:
    """The first of three rows in a row, or of all that are left, with values where they belong."""
    fits = [
        len(cells) > max(valued[0], len(valued) // 2 - 1)
        and all(_is_value(cells[i]) or is_gap(cells[i]) for i in valued if i < len(cells))
        and (len(cells) > valued[-1] or sum(map(_is_value, cells)) > 1)
        for _, cells in rows
    ]
    for index, (line, _) in enumerate(rows):
        if all(fits[index : index + 3]):
            return line
    return next((line for (line, _), fit in zip(rows, fits, strict=True) if fit), rows[-1][0])


def _header(
    above: Sequence[Row], valued: Sequence[int], start: int, usual: int
) -> tuple[list[str] | None, int]:
    """The row of names among those above the data, and the line at which the data then begin.

    A row of data has the `usual` number of cells.
    """

    def names(cells: list[str]) -> int:
        return sum(
            bool(cells[i].strip()) and not _is_value(cells[i]) for i in valued if i < len(cells)
        )

    def values(cells: list[str]) -> int:
        return sum(_is_value(cells[i]) for i in valued if i < len(cells))

    rows = [row for row in above if _trimmed(row[1]) and not is_comment(row[1])]
    # Rows of values under the names are data, even if one of them is at fault.
    named = [
        i for i, (_, cells) in enumerate(rows) if not values(cells) and len(cells) > valued[-1]
    ]
    headed = [i for i in named[:-1] if values(rows[i + 1][1]) == len(valued)]
    named = headed[:1] or named
    for index in range(named[-1] + 1 if named else 0, len(rows)):
        line, cells = rows[index]
        bare = values(cells) == len(_trimmed(cells)) > (0 if named else valued[-1])
        if bare or (named and 2 * values(cells) >= len(valued) and not _is_units(cells)):
            rows, start = rows[:index], line
            break
    least = len(valued) - (len(valued) > 1 and valued[0] == 0)
    full = [cells for _, cells in rows if names(cells) and names(cells) + values(cells) >= least]
    # Under the names may come tags, units and more. The row that names the time is the one.
    timed = [
        c for c in full[-4:] if not values(c) and sum(map(is_time, c)) == 1 and not _is_units(c)
    ]
    full = timed[:1] or full
    while (
        len(full) > 1
        and len(full[-2]) > valued[-1]
        and (_is_units(full[-1]) or names(full[-1]) < names(full[-2]) == len(valued))
    ):
        full.pop()
    if full:
        return [_name(cell) for cell in full[-1]], start
    # NumPy writes the header as a comment.
    for _, cells in reversed([row for row in above if is_comment(row[1])][-2:]):
        first = cells[0].lstrip("#%/ \t")
        counter = not first and len(_trimmed(cells)) in (valued[-1] + 1, usual)
        own = _trimmed([first or "#", *cells[1:]] if first or counter else cells[1:])
        if len(own) in (valued[-1] + 1, usual) and names(own) == len(valued) and not _is_units(own):
            return [_name(cell) for cell in own], start
    return None, start


def _is_units(cells: Sequence[str]) -> bool:
    cells = [cell.strip() for cell in _trimmed(list(cells))]
    if sum(map(is_number, cells)) > cells.count("1"):
        return False
    plain = [
        cell for cell in cells if _UNIT.fullmatch(cell) and not re.match(r"\w+.* ?[(\[]", cell)
    ]
    return 2 * len(plain) > len(cells) or (bool(plain) and len(set(cells)) < len(cells))


def _name(cell: str) -> str:
    """An apostrophe in front marks text that is to be taken as it stands."""
    if re.fullmatch(r"'[^\W\d].*'", cell.strip()):
        return cell.strip()[1:-1]
    return cell[1:] if cell.startswith("'") else cell.strip()


def _checked(rows: Iterable[Row], width: int, valued: Sequence[int], ragged: bool) -> Iterator[Row]:
    """The rows of data at one width. What is doubtful is held back, in case it ends the file."""
    held: list[Row] = []
    for line, cells in rows:
        first = cells[0] if cells else ""
        if len(cells) == width and first[:1].isdigit() and not held:
            yield line, cells
            continue
        if is_comment(cells) or (width > 1 and len(cells) < 2 and not first.strip() and not ragged):
            continue
        if ragged and not "".join(cells[width : width + 1]).strip():
            # Beyond an empty column are notes and sums.
            cells = cells[:width]
        if len(own := _trimmed(cells)) > width:
            if not any(map(_is_value, own)):
                held.append((line, cells))
                continue
            raise DataError(
                f"Line {line} has {len(own)} cells, and the table has {width} columns. Correct it, "
                "or pass delimiter= and decimal=."
            )
        short = len(cells) <= valued[-1] and not ragged and bool(own)
        marked = (
            own
            and all(is_gap(own[i]) for i in valued if i < len(own))
            and any(own[i].strip() for i in valued if i < len(own))
        )
        if short or not (marked or any(_is_value(own[i]) for i in valued if i < len(own))):
            held.append((line, cells))
            continue
        for earlier, other in held:
            if _trimmed(other) and (
                len(_trimmed(other)) > width or (len(other) <= valued[-1] and not ragged)
            ):
                raise DataError(
                    f"Line {earlier} has {len(other)} cells, and the table has {width} columns. "
                    "Correct it, or put # in front of it."
                )
            yield earlier, (other + [""] * width)[:width]
        held.clear()
        yield line, (cells + [""] * width)[:width]
    if cut := [line for line, cells in held if any(map(_is_value, cells))]:
        message = (
            f"Line {cut[0]} is incomplete and ends the table, so it is left out. Check the file."
        )
        if len(cut) > 1:
            raise DataError(
                f"From line {cut[0]} on the rows have fewer cells. Split the file there."
            )
        warnings.warn(message, DataWarning, stacklevel=5)
