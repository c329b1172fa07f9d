"""The numbers in a column of text, in any style of decimal mark and thousands."""

import re
from collections.abc import Sequence

import numpy as np

from dynnet.data.gap_markers import is_gap
from dynnet.numerics.arrays import Array

_EXPONENT = r"(?:[eEdD][-+]?[0-9]+)?"
_GROUPED = r"[1-9][0-9]{0,2}(?:%s[0-9]{3})+"
_BLANK = "[ \u00a0\u202f\u2009'’]"
_STYLES = {
    decimal: re.compile(
        rf"[-+−]?(?:(?:[0-9]+|{_GROUPED % group}|{_GROUPED % _BLANK})(?:{point}[0-9]*)?"
        rf"|{point}[0-9]+){_EXPONENT}"
    )
    for decimal, point, group in [(".", r"\.", ","), (",", ",", r"\.")]
}
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_WITH_UNIT = re.compile(r"[-+]?[0-9][0-9.,]*( ?[%°][CF]?| [^\s\d]\S{0,5})")
_PATTERN = str.maketrans("23456789", "1" * 8)


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    cell = cell.strip()
    return any(style.fullmatch(cell) for style in _STYLES.values()) or cell.casefold() in _WORDS


def possible_decimals(cells: Sequence[str]) -> set[str]:
    """The decimal marks with which every number among some cells can be read."""
    marks = set(_STYLES)
    # Only the pattern of digits matters, and a column has few patterns.
    for cell in set("\n".join(cells).translate(_PATTERN).split("\n")):
        if "," in cell or "." in cell:
            own = {mark for mark, style in _STYLES.items() if style.fullmatch(cell.strip())}
            marks &= own or marks
    return marks


def numbers_of(cells: Sequence[str], decimal: str) -> tuple[Array, list[int]]:
    """The values, with NaN at gaps, and the places of the cells that are other text."""
    joined = "\n".join(cells)
    if joined.isascii() and "_" not in joined and (decimal == "." or "." not in joined):
        try:
            plain = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
            return np.array(plain, dtype=float), []
        except ValueError:
            pass
    groups = _BLANK[1:-1] + ".,".replace(decimal, "")
    table = str.maketrans(f"−dD{decimal}", "-ee.", groups)
    values, text = np.full(len(cells), np.nan), []
    for place, cell in enumerate(cell.strip() for cell in cells):
        if _STYLES[decimal].fullmatch(cell):
            values[place] = float(cell.translate(table))
        elif cell.casefold() in _WORDS:
            values[place] = _WORDS[cell.casefold()]
        elif not is_gap(cell):
            text.append(place)
    return values, text


def without_unit(cells: Sequence[str]) -> list[str] | None:
    """The numbers of cells such as ``15.5 %``, if they all have the same unit."""
    filled = (cell for cell in cells if not is_gap(cell))
    if not (first := _WITH_UNIT.fullmatch(next(filled, "").strip())):
        return None
    bare = [cell if is_gap(cell) else cell.strip().removesuffix(first[1]) for cell in cells]
    return bare if all(is_gap(cell) or is_number(cell) for cell in bare) else None


def without_mark(number: float) -> str:
    """A number as text that reads the same under either decimal mark.

    Examples
    --------
    >>> without_mark(2.561), without_mark(-1.5e-7), without_mark(4.0)
    ('2561e-3', '-15e-8', '4')
    """
    digits, _, exponent = repr(number).removesuffix(".0").partition("e")
    whole, _, fraction = digits.partition(".")
    power = int(exponent or 0) - len(fraction)
    return f"{whole}{fraction}e{power}" if power else whole + fraction
