"""How large a job may be. Past a limit it is refused before anything is allocated."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from dynnet.errors import LimitError

FILE_BYTES = 4 << 30
NODES = 100_000
PHYSICAL_NODES = 500
NUMERATOR = 2000
DENOMINATOR = 100
ARX_ORDER = 5000

_ASSUMED_MEMORY = 16 << 30
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def require_within(value: int, limit: int, what: str, remedy: str) -> None:
    """Raise if `what` is past its limit."""
    if value > limit:
        raise LimitError(f"{what} is {value:,}, and the limit is {limit:,}. {remedy}")


def require_memory(size: float, job: str, remedy: str) -> None:
    """Raise if a job of so many bytes would not fit."""
    if size > memory():
        raise LimitError(
            f"{job} needs about {size / 1e9:,.1f} GB of memory, and there are "
            f"{memory() / 1e9:,.1f} GB. {remedy}"
        )


@cache
def memory() -> int:
    """The bytes that the machine, or the container, has in all."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes, default=_ASSUMED_MEMORY)
