"""Reading a file with clear errors, and writing one whole or not at all."""

import csv
import io
import os
import re
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

from dynnet import limits
from dynnet.errors import ArgumentTypeError, FileError, MissingFileError, near_match

PathLike: TypeAlias = str | os.PathLike[str]

# What a spreadsheet would run, or a reader take for a number, a comment or padding.
_NOT_PLAIN_TEXT = re.compile(r"^($|[-=+@'#%/\s\d.,])|\s$")


def checked_path(path: object) -> Path:
    """`path`, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentTypeError(f"A path is a str or a Path, not a {type(path).__name__}.")
    return Path(path).expanduser()


def read_bytes(path: Path, memory_per_byte: float) -> bytes:
    """The content of a file, unless that would be too much to work on."""
    try:
        size, remedy = path.stat().st_size, "Split it into several experiments."
        limits.require_within(size, limits.FILE_BYTES, f"The size of {path} in bytes", remedy)
        limits.require_memory(memory_per_byte * size, f"Reading {path}", remedy)
        return path.read_bytes()
    except FileNotFoundError:
        match = near_match(path.name, (one.name for one in path.parent.glob("*")), 0.8)
        hint = f"Did you mean {match!r}?" if match else "Check the path."
        raise MissingFileError(f"There is no file {path}. {hint}") from None
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from error


def write_atomically(path: PathLike, parts: Iterable[str], encoding: str = "utf-8") -> None:
    """Write text beside the target and then rename it, so that a failure leaves the old file."""
    target = checked_path(path).resolve()
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        with draft.open("x", encoding=encoding, newline="") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except OSError as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else FileError
        raise kind(f"Cannot write {path}: {error.strerror or error}. Nothing changed.") from error
    finally:
        if draft.exists():
            draft.unlink()


def as_text(cell: str) -> str:
    """Text for a CSV cell, behind an apostrophe if it could be taken for anything else."""
    return f"'{cell}" if _NOT_PLAIN_TEXT.search(cell) else cell


def csv_lines(rows: Iterable[Iterable[object]]) -> str:
    """Rows as comma-separated lines."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows(rows)
    return buffer.getvalue()
