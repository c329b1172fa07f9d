"""Colours and text. Nothing here touches matplotlib's global settings."""

from typing import Any

# Okabe and Ito's colours. No plot relies on them alone: shapes and dashes say the same.
BLUE = "#0072B2"
SKY = "#56B4E9"
GREEN = "#009E73"
ORANGE = "#E69F00"
RED = "#D55E00"
PURPLE = "#CC79A7"
INK = "#222222"
GREY = "#777777"
FAINT = "#C4C4C4"

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties with which a name is never read as mathematics."""


def shortened(name: str, most: int = 28) -> str:
    """`name` with its middle left out if it is long: tags tend to differ at either end."""
    if len(name) <= most:
        return name
    return f"{name[: most // 2]}…{name[-((most - 1) // 2) :]}"


def edge_title(matrix: str, key: tuple[str, str]) -> str:
    """An edge as a heading, such as ``G: pump → tank``."""
    return f"{matrix}: {shortened(key[0], 18)} → {shortened(key[1], 18)}"
