"""LabVIEW's measurement files, whose header gives the sample time if no column does."""

from collections.abc import Iterator
from itertools import chain, islice

from dynnet.data.reading.layout import Row
from dynnet.data.reading.numbers import is_number
from dynnet.errors import DataError

SIGNATURE = "LabVIEW Measurement"


def labview_rows(
    rows: Iterator[Row], given: tuple[str, ...] | None
) -> tuple[Iterator[Row], tuple[str, ...] | None, float | None]:
    """The header and the values, the `given` names of those, and `dt` if no column has times."""
    header: dict[str, list[str]] = {}
    for line, cells in rows:
        if cells[:1] == ["X_Value"]:
            names = line, cells
            break
        header |= {cells[0]: cells[1:]} if cells else {}
    else:
        raise DataError("It has no row that begins with X_Value. Export it again.")
    first = list(islice(rows, 1))
    timed = bool(first and first[0][1] and first[0][1][0].strip())
    kept = slice(not timed, len(names[1]) - (names[1][-1] == "Comment"))
    given = given[kept] if given and len(given) >= kept.stop else given
    steps = {float(one.replace(",", ".")) for one in header.get("Delta_X", ()) if is_number(one)}
    if len(steps) > 1 and not timed:
        raise DataError("Its channels differ in Delta_X. Save it with an X column for each.")

    def body() -> Iterator[Row]:
        in_header = False
        for line, cells in chain(first, rows):
            if cells[:1] == ["Channels"] and not timed:
                raise DataError(
                    f"Another segment begins at line {line}, and no column gives its time. Save it "
                    "with one header or an X column, or split it there."
                )
            in_header = cells[:1] == ["Channels"] or (in_header and cells[:1] != ["X_Value"])
            if not in_header and cells[:1] != ["X_Value"] and any(cells):
                yield line, cells[kept]

    dt = None if timed else min(steps, default=None)
    return chain([(names[0], names[1][kept])], body()), given, dt
