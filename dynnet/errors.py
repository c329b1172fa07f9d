"""Errors and warnings. Every message names the signal or edge, and the remedy."""

import difflib
from collections.abc import Iterable
from numbers import Integral


class DynnetError(Exception):
    """Base of every error that dynnet raises."""


class NetworkError(DynnetError, ValueError):
    """The network is declared wrongly, or lacks what the call needs."""


class UnstableNetworkError(NetworkError):
    """The call needs a stable network."""


class DataError(DynnetError, ValueError):
    """The signals cannot be used as they are."""


class OptionError(DynnetError, ValueError):
    """An argument has a value that is not allowed."""


class ArgumentTypeError(DynnetError, TypeError):
    """An argument is the wrong kind of object."""


class UnknownNameError(DynnetError, KeyError, ValueError):
    """A name matches no node, edge or signal."""

    def __str__(self) -> str:
        # KeyError would print the message in quotes.
        return str(self.args[0])


class DynnetWarning(UserWarning):
    """Base of every warning that dynnet gives: there is a result, but it is doubtful."""


class DeclarationWarning(DynnetWarning):
    """The declaration is valid, but probably not what was meant."""


class InformativityWarning(DynnetWarning):
    """The experiment does not meet Proposition 3 or 4."""


class RankWarning(DynnetWarning):
    """The noise rank is unclear, or differs from the declared one."""


class ConvergenceWarning(DynnetWarning):
    """An iteration stopped before it reached its tolerance."""


class StabilityWarning(DynnetWarning):
    """An edge, a loop or the inverse of the noise model is unstable."""


class FitWarning(DynnetWarning):
    """The model explains a node much worse than the data allow."""


def listed(names: Iterable[object], most: int = 8) -> str:
    """Join names for a message, and count those that do not fit."""
    items = [str(name) for name in names]
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def near_match(name: object, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The known name that `name` most likely misspells, if any."""
    folded = {other.casefold().strip(): other for other in known}
    matches = difflib.get_close_matches(str(name).casefold().strip(), folded, 1, cutoff)
    return folded[matches[0]] if matches else None


def unknown_name(
    name: object, known: Iterable[str], kind: str, remedy: str = ""
) -> UnknownNameError:
    """The error for a name that is not among the `known` ones of its `kind`."""
    names = list(known)
    match = near_match(name, names)
    parts = [
        f"There is no {kind} {name!r}.",
        f"Did you mean {match!r}?" if match is not None else "",
        f"The {kind}s are {listed(map(repr, names))}." if names else f"There are no {kind}s.",
        remedy,
    ]
    return UnknownNameError(" ".join(filter(None, parts)))


def checked_count(value: object, argument: str, least: int) -> int:
    """`value` as a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
