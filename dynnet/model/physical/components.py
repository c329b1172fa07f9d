"""The components of a physical network, each a fixed number or a parameter."""

import math
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from typing import Any, Final, Literal, TypeAlias, TypeVar

import attrs

from dynnet.errors import ArgumentTypeError, NetworkError, unknown_name

GROUND: Final = "(ground)"
"""The end of a link that stays at zero: the foundation of a structure, or a circuit's earth."""

Quantity: TypeAlias = Literal[
    "capacity",
    "conductance",
    "mass",
    "damping",
    "stiffness",
    "inputs",
    "offsets",
    "disturbed",
    "sensor_noise",
]
"""The argument under which a component is declared."""

INERTIA: Final = ("capacity", "mass")
LINKS: Final = ("conductance", "damping", "stiffness")
NOISE: Final = ("disturbed", "sensor_noise")
SIGNED: Final = ("inputs", "offsets")

_Key = TypeVar("_Key")


def _number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
        raise ArgumentTypeError(f"A Parameter's guess and bounds are numbers, not {value!r}.")
    return float(value)


@attrs.frozen(repr=False)
class Parameter:
    """``Parameter(guess=None, *, low=0, high=inf, name=None)``: a component to be estimated.

    Attributes
    ----------
    guess
        A rough value. `identify` tries it as one more start, and needs none. Before any data it
        is the value that `simulate` and `predict_accuracy` use.
    low
        The lower bound. A gain that may be negative needs ``low=-math.inf``.
    high
        The upper bound.
    name
        Parameters of one name are one parameter.
    """

    guess: float | None = attrs.field(default=None, converter=attrs.converters.optional(_number))
    low: float = attrs.field(default=0.0, kw_only=True, converter=_number)
    high: float = attrs.field(default=math.inf, kw_only=True, converter=_number)
    name: str | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.name, str | None):
            raise ArgumentTypeError(f"A Parameter's name is a string, not {self.name!r}.")
        if not self.low < self.high:
            raise NetworkError(
                f"{self!r} has low={self.low:g}, which is not below high={self.high:g}. Widen the "
                "bounds, or give a plain number to fix it."
            )
        guess = self.guess
        if guess is not None and not (self.low <= guess <= self.high and math.isfinite(guess)):
            raise NetworkError(
                f"The guess of {self!r} is not between low={self.low:g} and high={self.high:g}. "
                "Correct one of them."
                + " Only a gain or an offset can be negative, with low=-math.inf."
                * (guess < 0)
            )

    def __repr__(self) -> str:
        given = [f"{self.guess:g}"] if self.guess is not None else []
        given += [f"low={self.low:g}"] * (self.low != 0)
        given += [f"high={self.high:g}"] * (self.high != math.inf)
        given += [f"name={self.name!r}"] * (self.name is not None)
        return f"Parameter({', '.join(given)})"


@attrs.frozen(repr=False)
class Component:
    """A capacity, mass, link, gain, offset or noise level.

    Attributes
    ----------
    quantity, ends
        The argument that declares it, and its node or its two ends.
    parameter
        Its declaration, or `None` if it is fixed.
    stderr
        The standard error of an estimate; 0 if it is fixed, and otherwise NaN.
    """

    quantity: Quantity
    ends: tuple[str, ...]
    parameter: Parameter | None
    setting: float | None
    """The value in the equations. If it is not `determined`, other values fit equally well."""
    stderr: float = attrs.field(default=math.nan, eq=repr)
    determined: bool = True

    @property
    def value(self) -> float:
        """The fixed value, the estimate or the guess. NaN if the data do not determine it."""
        return self.setting if self.determined and self.setting is not None else math.nan

    @property
    def fixed(self) -> bool:
        """Whether it was declared as a number."""
        return self.parameter is None

    @property
    def label(self) -> str:
        """As one would look it up, such as ``conductance['air', 'wall']``."""
        return label_of(self.quantity, self.ends)

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        if self.fixed:
            return f"{self.value:.6g} (fixed)"
        if not self.determined:
            return "not determined"
        if math.isnan(self.stderr):
            return repr(self.parameter)
        return f"{self.value:.6g} ± {self.stderr:.2g}"


def label_of(quantity: str, ends: Iterable[object]) -> str:
    """See `Component.label`."""
    return f"{quantity}[{', '.join('GROUND' if end == GROUND else repr(end) for end in ends)}]"


class Components(Mapping[_Key, Component]):
    """The components of one quantity, by node or by pair of ends, in either order for a link."""

    def __init__(self, quantity: Quantity, components: Iterable[Component]) -> None:
        self._quantity = quantity
        self._values: dict[Any, Component] = {
            one.ends if len(one.ends) > 1 else one.ends[0]: one
            for one in components
            if one.quantity == quantity
        }

    def __getitem__(self, key: _Key) -> Component:
        other = key[::-1] if self._quantity in LINKS and isinstance(key, tuple) else key
        found = self._values.get(key, self._values.get(other))
        if found is None:
            raise unknown_name(key, self._values, f"{self._quantity} key")
        return found

    def __iter__(self) -> Iterator[_Key]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)
