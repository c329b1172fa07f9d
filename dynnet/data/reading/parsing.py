"""Other people's parsers: those that are optional, and their failures."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dynnet import limits
from dynnet.errors import DataError, DynnetError, DynnetWarning, MissingPackageError

SPLIT = "Split it into several files."

# Unpacked bytes are held this often while they are parsed.
_COPIES = 3


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """A parser fails in many ways on a damaged file."""
    try:
        yield
    except (DynnetError, DynnetWarning, MemoryError):
        raise
    except Exception as error:
        raise DataError(f"It is damaged, or no {kind} ({error}). Export it again.") from error


def require_room(size: int) -> None:
    """Raise unless a file that unpacks to so many bytes can be read."""
    limits.require_within(size, limits.FILE_BYTES, "Its unpacked size in bytes", SPLIT)
    limits.require_memory(_COPIES * size, "Unpacking it", SPLIT)


def optional(module: str, extra: str, kind: str) -> Any:
    """The module that reads a `kind` of file."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingPackageError(
            f"Reading {kind} needs {module.partition('.')[0]}. Install it, or dynnet[{extra}]."
        ) from error
