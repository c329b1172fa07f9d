"""What loggers, historians and spreadsheets write where they have no value."""

_MARKERS = frozenset(
    {
        *("", "-", "--", "---", "?", "*", "***", ".", "–", "—"),
        *(
            "nan",
            "-nan",
            "1.#qnan",
            "-1.#ind",
            "na",
            "n/a",
            "n.a.",
            "n/v",
            "<na>",
            "nat",
            "null",
            "none",
            "missing",
        ),
        *("#n/a", "#na", "#nv", "#value!", "#wert!", "#div/0!", "#num!", "#ref!", "#null!"),
        *("bad", "bad input", "bad data", "bad value", "bad quality", "no data", "no sample"),
        *("i/o timeout", "comm fail", "calc failed", "scan off", "shutdown", "pt created"),
        *("intf shut", "configure", "over range", "under range", "error", "err", "invalid"),
    }
)


def is_gap(cell: str) -> bool:
    """Whether a cell is empty, or says that there is no value."""
    return cell.strip().casefold() in _MARKERS or set(cell.strip()) == {"#"}
