"""A progress bar for long work, in a terminal or a notebook only."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm

_DELAY = 2.0
_BAR: ContextVar[Any] = ContextVar("bar", default=None)


class _Bar(tqdm):  # type: ignore[misc]
    # Otherwise tqdm starts a thread that outlives the work.
    monitor_interval = 0


@contextmanager
def progress(label: str) -> Iterator[None]:
    """Count the calls of `advance` in a block, and show them once it has run for two seconds."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if _BAR.get() is not None or not watched:
        yield
        return
    layout = "{desc}: {n_fmt} steps in {elapsed}{postfix}"
    with _Bar(desc=label, delay=_DELAY, leave=False, miniters=1, bar_format=layout) as bar:
        token = _BAR.set(bar)
        try:
            yield
        finally:
            _BAR.reset(token)


def advance(stage: str | None = None) -> None:
    """One more step is done, perhaps the first of a new stage."""
    if (bar := _BAR.get()) is not None:
        if stage is not None:
            bar.set_postfix_str(stage, refresh=False)
        bar.update()
