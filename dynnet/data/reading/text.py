"""A text file as rows of cells: its encoding, line ends and delimiter."""

import codecs
import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from dynnet.data.gap_markers import is_gap
from dynnet.data.reading.layout import Row, is_comment
from dynnet.data.reading.numbers import is_number
from dynnet.data.reading.stamps import is_stamp
from dynnet.errors import DataError, DataWarning, OptionError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = "\t", ";", "|", ",", " "
_ONE_COLUMN = "\x1f"
_SAMPLE_LINES = 400
_MOST_LINES_IN_A_CELL = 20
_LINE = re.compile(r"([^\r\n]*)(?:\r*\n|\r|\Z)")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [(\[][^()\[\]]*[)\]](?=\s|$))?)')
_DATE_THEN_TIME = re.compile(r"(\d[-/.]\d{1,4}) (\d{1,2}:\d\d[\d:.,]*)(?: ([AP]M))?")


def decoded(content: bytes, encoding: str | None) -> str:
    """By the byte-order mark, or else as UTF-16, UTF-8 or Western Windows text."""
    guessed = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4000]
    if guessed is None and head.count(0) > len(head) // 4:
        guessed = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(guessed or "utf-8")
    except LookupError:
        raise OptionError(f"encoding={encoding!r} is unknown. Give one such as 'cp1252'.") from None
    except UnicodeError as error:
        if guessed:
            raise DataError(f"It is not {guessed} text ({error}). Pass encoding=.") from None
        text = content.decode("cp1252", errors="replace")
        runs = re.findall(r"[^\x00-\x7f]{2,}", text[:20_000])
        if any(len(run) > 2 or not run.isalpha() for run in runs):
            message = (
                "The file is in some legacy code page, so its names may be garbled. Pass encoding=."
            )
            warnings.warn(message, DataWarning, stacklevel=4)
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in text:
        raise DataError("It is not text, nor xlsx, mat, npz or Parquet. Export it as CSV.")
    return text


def rows_of(
    text: str, delimiter: str | None, decimal: str | None, width: int | None
) -> tuple[Iterator[Row], str]:
    """The numbered rows, and the delimiter. `width` is the number of columns, if it is known."""
    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
    if delimiter is None:
        delimiter = declared[1] if declared else _sniffed(text, decimal, width)
    return islice(_split(text, delimiter), int(bool(declared)), None), delimiter


def _split(text: str, delimiter: str) -> Iterator[Row]:
    lines = (match[1] for match in _LINE.finditer(text) if match[0])
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            if ":" in line:
                line = _DATE_THEN_TIME.sub(lambda m: f"{m[1]}T{m[2]}{m[3] or ''}", line)
            special = '"' in line or "(" in line or "[" in line
            yield number, [a or b for a, b in _WORD.findall(line)] if special else line.split()
        return
    # A quote in a comment would swallow the lines that follow it.
    plain = (line.replace('"', "") if line[:1] == "#" else line for line in lines)
    reader = csv.reader(
        (line + "\n" for line in plain), delimiter=delimiter, skipinitialspace=True, strict=False
    )
    try:
        for cells in reader:
            if cells and cells[-1].count("\n") > _MOST_LINES_IN_A_CELL:
                raise csv.Error("a quote is never closed")
            yield reader.line_num, cells
    except csv.Error as error:
        raise DataError(f"Line {reader.line_num} cannot be read: {error}. Correct it.") from None


def _sniffed(text: str, decimal: str | None, width: int | None) -> str:
    """The delimiter that makes most cells numbers or times."""
    head = "\n".join(match[1] for match in islice(_LINE.finditer(text), _SAMPLE_LINES))
    scores, tables = {}, {}
    for delimiter in (one for one in _DELIMITERS if one != decimal):
        try:
            rows = [
                cells for _, cells in _split(head, delimiter) if cells and not is_comment(cells)
            ]
        except DataError:
            continue
        tables[delimiter] = rows
        last = rows[-max(1, min(50, len(rows) // 2)) :]
        cells = [cell for row in last for cell in row if cell.strip()]
        if cells and Counter(map(len, last)).most_common(1)[0][0] > 1:
            sound = [cell for cell in cells if is_number(cell) or is_stamp(cell) or is_gap(cell)]
            scores[delimiter] = sum(map(len, sound)) / sum(map(len, cells)), len(sound)
    for delimiter in _DELIMITERS[:3]:
        if (
            scores.get(delimiter, (0, 0))[1]
            and scores[delimiter][0] >= 0.3 * max(scores.values())[0]
        ):
            return delimiter
    if not scores:
        return _ONE_COLUMN
    best = max(scores, key=lambda one: scores[one][0] + 0.2 * (one == ","))
    if best == "," and decimal is None and _is_one_column(tables[best], width):
        return _ONE_COLUMN
    return best


def _is_one_column(rows: list[list[str]], width: int | None) -> bool:
    """Whether lines such as ``1,5`` are one number each. A header or the names must tell."""
    lines = [",".join(cells) for cells in rows]
    numbers = [line for line in lines if re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", line)]
    first = lines.index(numbers[0]) if numbers else 0
    if not numbers or not all(line in numbers or is_gap(line) for line in lines[first:]):
        return False
    if width is None and first and len(rows[first - 1]) == 1:
        raise DataError(
            f"The comma in {numbers[-1]!r} may be a decimal comma or a separator, as the header "
            "has one name. Pass decimal=',' for one column, or names= for two."
        )
    return width == 1
