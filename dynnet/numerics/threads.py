"""Control of the BLAS threads."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _Limit:
    """The limit holds for the whole process, so it is lifted by the last thread to leave."""

    lock = threading.Lock()
    holders = 0
    restore = ExitStack()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread for the length of a ``with`` block.

    NumPy and SciPy each bring a BLAS. On many calls of modest size their idle threads spin
    against each other, which takes up to three times as long as one thread does.
    """
    with _Limit.lock:
        if not _Limit.holders:
            _Limit.restore.enter_context(_controller().limit(limits=1, user_api="blas"))
        _Limit.holders += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.holders -= 1
            if not _Limit.holders:
                _Limit.restore.close()
