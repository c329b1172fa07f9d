"""Control of the BLAS threads."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[object]:
    """Hold BLAS to one thread for the length of a ``with`` block.

    NumPy and SciPy each bring a BLAS. On many calls of modest size their idle threads spin
    against each other, which takes up to three times as long as one thread does.
    """
    limits: AbstractContextManager[object] = _controller().limit(limits=1, user_api="blas")
    return limits
