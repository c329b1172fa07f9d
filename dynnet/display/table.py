"""A table that prints as text and as HTML."""

import html
import math
import re
import textwrap
from collections.abc import Iterable
from typing import TypeAlias

import attrs

Cell: TypeAlias = str | int | float | None

WIDTH = 100
MOST_ROWS = 60


def _as_rows(rows: Iterable[Iterable[Cell]]) -> tuple[tuple[Cell, ...], ...]:
    return tuple(tuple(row) for row in rows)


class Rounded(float):
    """A number that a table shows to so many significant `digits`."""

    digits: int

    def __new__(cls, value: float, digits: int) -> "Rounded":
        number = super().__new__(cls, value)
        number.digits = digits
        return number


def format_cell(value: Cell) -> str:
    """A value as a reader wants it: three digits, and a dash for nothing."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, Rounded):
        # Rounding first keeps 1200 from being written with an exponent.
        short = float(f"{value:.{value.digits}g}")
        return f"{short:.{max(value.digits, 6)}g}"
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def _wrapped(text: str, width: int) -> list[str]:
    """Lines that break neither a path nor a polynomial in brackets."""
    glued = re.sub(
        r" -> | /| q\^|\([^()]*\)",
        lambda match: match[0].replace(" ", "\0") if len(match[0]) < width - 1 else match[0],
        text,
    )
    lines = textwrap.wrap(glued, width, break_long_words=False, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines] or [""]


@attrs.frozen
class Table:
    """Rows under a header. A long table shows its first rows and counts the rest."""

    header: tuple[str, ...]
    rows: tuple[tuple[Cell, ...], ...] = attrs.field(converter=_as_rows)

    def as_text(self) -> str:
        """Aligned columns, numbers to the right. A last column of prose wraps."""
        cells = [list(self.header), *self._shown()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        numeric = self._numeric()
        indent = sum(widths[:-1]) + 2 * len(widths[:-1])
        widths[-1] = min(widths[-1], max(WIDTH - indent, 40))
        cells.insert(1, ["-" * width for width in widths])
        lines = []
        for row in cells:
            first, *more = _wrapped(row[-1], widths[-1])
            aligned = (
                cell.rjust(width) if right else cell.ljust(width)
                for cell, width, right in zip([*row[:-1], first], widths, numeric, strict=True)
            )
            lines += ["  ".join(aligned).rstrip(), *(" " * indent + line for line in more)]
        return "\n".join([*lines, *self._footer()])

    def as_html(self) -> str:
        """An HTML table in which every cell stays text."""
        sides = ["right" if right else "left" for right in self._numeric()]

        def line(tag: str, row: Iterable[str]) -> str:
            cells = (
                f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(row, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        body = "".join(line("td", row) for row in self._shown())
        footer = "".join(f"<p>{text}</p>" for text in self._footer())
        return (
            f"<table><thead>{line('th', self.header)}</thead><tbody>{body}</tbody></table>{footer}"
        )

    def _shown(self) -> list[list[str]]:
        return [[format_cell(cell) for cell in row] for row in self.rows[:MOST_ROWS]]

    def _numeric(self) -> list[bool]:
        return [
            not any(isinstance(row[column], str) for row in self.rows)
            for column in range(len(self.header))
        ]

    def _footer(self) -> list[str]:
        hidden = len(self.rows) - MOST_ROWS
        return [f"... and {hidden} more rows; to_frame() has them all."] if hidden > 0 else []
