"""What every report shares: it prints, shows in a notebook and becomes a DataFrame."""

import html
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterator

import pandas as pd

from dynnet import files
from dynnet.display.table import WIDTH, Table


class Report(ABC):
    """A result that reads as paragraphs and tables."""

    __slots__ = ()

    @abstractmethod
    def blocks(self) -> Iterator[str | Table]:
        """The paragraphs and tables, in reading order."""

    @abstractmethod
    def table(self) -> Table:
        """The main table, with every row."""

    def to_frame(self) -> pd.DataFrame:
        """The main table as a DataFrame."""
        table = self.table()
        return pd.DataFrame(list(table.rows), columns=list(table.header))

    def to_csv(self, path: files.PathLike) -> None:
        """Write the main table. No name in it becomes a formula in a spreadsheet."""
        table = self.table()
        rows = (
            [files.as_text(cell) if isinstance(cell, str) else cell for cell in row]
            for row in (table.header, *table.rows)
        )
        files.write_atomically(path, [files.csv_lines(rows)], "utf-8-sig")

    def __repr__(self) -> str:
        return "\n\n".join(
            block.as_text()
            if isinstance(block, Table)
            else textwrap.fill(block, WIDTH, break_long_words=False, break_on_hyphens=False)
            for block in self.blocks()
        )

    def _repr_html_(self) -> str:
        parts = (
            block.as_html() if isinstance(block, Table) else f"<p>{html.escape(block)}</p>"
            for block in self.blocks()
        )
        # The classes keep a notebook from reading a name with dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
