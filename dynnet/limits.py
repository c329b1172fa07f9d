"""How large a job may be. Past a limit it is refused before anything is allocated."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import product
from pathlib import Path

from dynnet.errors import LimitError

if sys.platform == "linux":
    import resource

FILE_BYTES = 4 << 30
NODES = 100_000
PHYSICAL_NODES = 500
NUMERATOR = 2000
DENOMINATOR = 100
DELAY = 100_000
ARX_ORDER = 5000

_ASSUMED_MEMORY = 16 << 30
_CONTAINER_LIMITS = {
    "/sys/fs/cgroup": "memory.max",
    "/sys/fs/cgroup/memory": "memory.limit_in_bytes",
}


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


@contextmanager
def within_memory(job: str, remedy: str) -> Iterator[None]:
    """For a job whose size cannot be known beforehand."""
    try:
        yield
    except LimitError:
        raise
    except MemoryError:
        raise LimitError(f"{job} needs more memory than there is. {remedy}") from None


def memory() -> int:
    """The bytes that the machine or container has in all, or that the process may still take."""
    return min([_installed(), *_left_under_caps()])


@cache
def _installed() -> int:
    sizes, groups = [], [Path()]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            own = Path(line.partition(":/")[2])
            groups += [own, *own.parents]
    for (root, name), group in product(_CONTAINER_LIMITS.items(), set(groups)):
        with suppress(ValueError, OSError):
            sizes.append(int(Path(root, group, name).read_text()))
    return min(sizes, default=_ASSUMED_MEMORY)


def _left_under_caps() -> Iterator[int]:
    """Those of ``ulimit -v`` and ``ulimit -d``, each less what is in use."""
    if sys.platform == "linux":
        for kind, column in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                used = 0
                with suppress(OSError):
                    used = int(Path("/proc/self/statm").read_text().split()[column])
                yield max(cap - used * resource.getpagesize(), 0)
