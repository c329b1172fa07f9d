"""Independent tasks through joblib, with the same results for any number of workers."""

from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import TypeVar

import attrs
import joblib

from dynnet.display.progress import advance
from dynnet.errors import OptionError
from dynnet.numerics.threads import single_threaded_blas

# A task takes milliseconds, so several go to a worker at a time.
_BATCH = 16

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


@attrs.frozen
class Workers:
    """`n_jobs` as joblib counts them. `None` is one, or what `joblib.parallel_config` has set."""

    n_jobs: int | None

    @classmethod
    def checked(cls, n_jobs: object) -> "Workers":
        """Validate the user's `n_jobs`."""
        if n_jobs is None:
            return cls(None)
        if not isinstance(n_jobs, Integral) or isinstance(n_jobs, bool) or not n_jobs:
            raise OptionError(
                f"n_jobs is {n_jobs!r}. Give a number of workers, or -1 for one on each core."
            )
        return cls(int(n_jobs))

    def map(
        self, stage: str, function: Callable[[_Task], _Result], tasks: Iterable[_Task]
    ) -> list[_Result]:
        """The result of each task, in order."""
        listed = list(tasks)
        batches = (listed[begin : begin + _BATCH] for begin in range(0, len(listed), _BATCH))
        parallel = joblib.Parallel(
            self.n_jobs if len(listed) > 1 else 1, batch_size=1, max_nbytes=None
        )
        advance(stage)
        done = parallel(joblib.delayed(_run)(function, batch) for batch in batches)
        return [result for batch in done for result in batch]


def _run(function: Callable[[_Task], _Result], tasks: Sequence[_Task]) -> list[_Result]:
    with single_threaded_blas():
        return [function(task) for task in tasks]
