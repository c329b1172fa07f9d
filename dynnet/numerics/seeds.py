"""Random generators of one's own, which leave NumPy's global state alone."""

from typing import TypeAlias

import numpy as np

from dynnet.errors import OptionError

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


def make_generator(seed: Seed, purpose: str) -> np.random.Generator:
    """The generator for a user's `seed`.

    A whole number gives each `purpose` a stream of its own. Otherwise noise drawn with ``seed=0``
    would be a copy of an excitation that the user drew from ``default_rng(0)``.
    """
    try:
        if isinstance(seed, int | np.integer):
            seed = np.random.SeedSequence(int(seed), spawn_key=tuple(purpose.encode()))
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise OptionError(
            f"seed must be a whole number from 0, a NumPy Generator or None, not {seed!r}."
        ) from None
