"""Reading a file with clear errors, and writing one whole or not at all."""

import csv
import io
import os
import re
import stat
import uuid
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TypeAlias

from dynnet import limits
from dynnet.errors import ArgumentTypeError, FileError, MissingFileError, near_match

PathLike: TypeAlias = str | os.PathLike[str]

_BLOCK = 1 << 24
# What a spreadsheet would run, or a reader take for a number, a comment or padding.
_NOT_PLAIN_TEXT = re.compile(r"^($|[-=+@'#%/\s\d.,])|\s$")


def checked_path(path: object) -> Path:
    """`path`, with ``~`` expanded where it stands for a home folder."""
    if not isinstance(path, str | os.PathLike) or not isinstance(text := os.fspath(path), str):
        raise ArgumentTypeError(f"A path is a str or a Path, not a {type(path).__name__}.")
    try:
        if b"\0" not in os.fsencode(text):
            return Path(os.path.expanduser(text))
    except ValueError:
        pass
    raise FileError(f"{text!r} holds a character that no path may have. Correct it.")


def read_bytes(path: Path, memory_per_byte: float) -> bytes:
    """The content of a file or a pipe, unless that would be too much to work on."""

    def require_room(size: int) -> None:
        remedy = "Split it into several experiments."
        limits.require_within(size, limits.FILE_BYTES, f"The size of {path} in bytes", remedy)
        limits.require_memory(memory_per_byte * size, f"Reading {path}", remedy)

    try:
        status = path.stat()
        require_room(status.st_size)
        if stat.S_ISREG(status.st_mode):
            return path.read_bytes()
        content = bytearray()
        with path.open("rb") as stream:
            while block := stream.read(_BLOCK):
                content += block
                require_room(len(content))
        return bytes(content)
    except FileNotFoundError:
        match = near_match(path.name, (one.name for one in path.parent.glob("*")), 0.8)
        hint = f"Did you mean {match!r}?" if match else "Check the path."
        raise MissingFileError(f"There is no file {path}. {hint}") from None
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from error


def write_atomically(path: PathLike, parts: Iterable[str], encoding: str = "utf-8") -> None:
    """Write text beside the target and then rename it, so that a failure leaves the old file.

    A pipe or a device cannot be replaced, and is written to.
    """
    target = checked_path(path)
    try:
        try:
            old = target.stat()
        except FileNotFoundError:
            old = None
        if old is None or stat.S_ISREG(old.st_mode):
            _replace(Path(os.path.realpath(target)), old, parts, encoding)
        else:
            with target.open("w", encoding=encoding, newline="") as stream:
                stream.writelines(parts)
    except (OSError, UnicodeError) as error:
        kind = MissingFileError if isinstance(error, FileNotFoundError) else FileError
        cause = getattr(error, "strerror", None) or error
        raise kind(f"Cannot write {path}: {cause}. No file changed.") from error


def _replace(target: Path, old: os.stat_result | None, parts: Iterable[str], encoding: str) -> None:
    """The draft is private until it has the old file's owner, and then gets its permissions."""
    draft = target.parent / f".{uuid.uuid4().hex}.tmp"
    opener = partial(os.open, mode=0o666 if old is None else 0o600)
    try:
        with open(draft, "x", encoding=encoding, newline="", opener=opener) as file:
            if old is not None:
                for owner in (-1, old.st_gid), (old.st_uid, -1):
                    with suppress(AttributeError, OSError):
                        os.chown(draft, *owner)
                draft.chmod(stat.S_IMODE(old.st_mode))
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()


def as_text(cell: str) -> str:
    """Text for a CSV cell, behind an apostrophe if it could be taken for anything else."""
    return f"'{cell}" if _NOT_PLAIN_TEXT.search(cell) else cell


def csv_lines(rows: Iterable[Iterable[object]]) -> str:
    """Rows as comma-separated lines."""
    buffer = io.StringIO()
    csv.writer(buffer).writerows(rows)
    return buffer.getvalue()
