"""Errors and warnings. Their messages say what is at fault, and how to put it right."""

import difflib
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import TypeVar

_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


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


class LimitError(DynnetError, ValueError, MemoryError):
    """The job is past one of the limits, or would not fit in memory."""


class FormatError(DynnetError, ValueError):
    """The file is no saved network, or is damaged, or is from a newer version."""


class FileError(DynnetError, OSError):
    """The file cannot be read or written."""


class MissingFileError(FileError, FileNotFoundError):
    """The file, or its folder, does not exist."""


class MissingPackageError(DataError, ImportError):
    """The file needs a package that is optional, and is not installed."""


class DynnetWarning(UserWarning):
    """Base of every warning that dynnet gives: there is a result, but it is doubtful."""


class DeclarationWarning(DynnetWarning):
    """The declaration is valid, but probably not what was meant."""


class DataWarning(DynnetWarning):
    """The data seem to hold an outlier or a stuck reading, or to lack rows."""


class InformativityWarning(DynnetWarning):
    """The experiment does not meet Proposition 3 or 4, or hardly determines an edge.

    That includes an excitation under feedback, and inputs that move together.
    """


class RankWarning(DynnetWarning):
    """The noise rank is unclear, or differs from the declared one."""


class ConvergenceWarning(DynnetWarning):
    """An iteration stopped before it reached its tolerance."""


class StabilityWarning(DynnetWarning):
    """An edge, a loop or the inverse of the noise model is unstable."""


class FitWarning(DynnetWarning):
    """The model explains a node much worse than the data allow."""


class AccuracyWarning(DynnetWarning):
    """A predicted accuracy is infinite or doubtful, or an immersion loses something."""


def warn_user(diagnostics: Iterable[Warning], depth: int = 0) -> None:
    """Give warnings at the user's line. `depth` counts the calls between the method and here."""
    for diagnostic in diagnostics:
        warnings.warn(diagnostic, stacklevel=3 + depth)


def listed(names: Iterable[object], most: int = 8) -> str:
    """Join names for a message, and count those that do not fit."""
    items = [str(name) for name in names]
    if len(items) <= most + 1:
        return ", ".join(items)
    return f"{', '.join(items[:most])} and {len(items) - most} more"


def counted(count: int, noun: str) -> str:
    """A number with its noun, in the plural if need be."""
    return f"{count} {noun}" + ("" if count == 1 else "s")


def near_match(name: object, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """The known name that `name` most likely misspells, if any."""
    folded = {other.casefold().strip(): other for other in known}
    matches = difflib.get_close_matches(str(name).casefold().strip(), folded, 1, cutoff)
    return folded[matches[0]] if matches else None


def unknown_name(
    name: object,
    known: Iterable[object],
    kind: str,
    remedy: str = "",
    likely: Iterable[str] | None = None,
) -> UnknownNameError:
    """The error for a name that is not among the `known` ones of its `kind`.

    It suggests the nearest of the `likely` names, by default of all.
    """
    names = {str(one): one for one in known}
    match = near_match(name, names if likely is None else likely)
    parts = [
        f"There is no {kind} {name!r}.",
        f"Did you mean {names[match]!r}?" if match is not None else "",
        f"The {kind}s are {listed(map(repr, names.values()))}."
        if names
        else f"There are no {kind}s.",
        remedy,
    ]
    return UnknownNameError(" ".join(filter(None, parts)))


def checked_count(value: object, argument: str, least: int) -> int:
    """`value` as a whole number of at least `least`."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > 1e100:
        raise LimitError(f"{argument} has over 100 digits. Lower it.")
    return int(value)


def checked_positive(value: object, argument: str) -> float:
    """`value` as a positive number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value) > 0:
        raise OptionError(f"{argument} must be a positive number, not {value!r}.")
    return float(value)


def checked_chance(value: object, argument: str) -> float:
    """`value` as a number between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise OptionError(f"{argument} is {value!r}. Give a chance such as 0.95.")
    return float(value)


def checked_choice(value: object, argument: str, choices: Sequence[str]) -> None:
    """Raise unless `value` is one of `choices`."""
    if value not in choices:
        match = near_match(value, choices)
        raise OptionError(
            f"{argument}={value!r} is not one of {listed(map(repr, choices))}."
            + (f" Did you mean {match!r}?" if match else "")
        )


def looked_up(name: _Key, known: Mapping[_Key, _Value], kind: str) -> _Value:
    """``known[name]``, or the error of `unknown_name`."""
    if name not in known:
        raise unknown_name(name, known, kind)
    return known[name]
