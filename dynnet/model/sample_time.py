"""The one check of sample times. `None` stands for a sample time that is not stated."""

import math
from collections.abc import Iterable
from numbers import Real

from dynnet.errors import DataError, DynnetError, NetworkError

# A sample time read from stamps may differ from a stated one by this share. An empirical choice.
_CLOCK_ERROR = 0.02


def checked_sample_time(
    dt: object, owner: str, error: type[DynnetError] = NetworkError
) -> float | None:
    """`dt` as a positive float, or `None` for `None` and python-control's `True`."""
    if dt is None or dt is True:
        return None
    if not isinstance(dt, Real) or not 0 < float(dt) < math.inf:
        raise error(
            f"The sample time of {owner} is {dt!r}. Give a positive number, or leave it out."
        )
    return float(dt)


def common_sample_time(
    owners: Iterable[tuple[str, float | None]], error: type[DynnetError] = NetworkError
) -> float | None:
    """The sample time shared by all `owners` that state one. Raises if they differ."""
    stated = [(owner, dt) for owner, dt in owners if dt is not None]
    if not stated:
        return None
    first, common = stated[0]
    for owner, dt in stated:
        if not math.isclose(dt, common, rel_tol=1e-9):
            raise error(
                f"Mixed sample times: {first} has dt={common:.12g}, but {owner} has dt={dt:.12g}. "
                "Correct one of them, or resample to one sample time."
            )
    return common


def measured_sample_time(
    stated: tuple[str, float | None], measured: Iterable[tuple[str, float | None, bool]]
) -> float | None:
    """The common sample time of some data. One that is not exact may be off by `_CLOCK_ERROR`."""
    owners = [stated]
    for owner, dt, exact in sorted(measured, key=lambda one: not one[2]):
        common = next((known for _, known in owners if known is not None), None)
        near = not exact and dt and common and math.isclose(dt, common, rel_tol=_CLOCK_ERROR)
        owners.append((owner, common if near else dt))
    return common_sample_time(owners, DataError)
