"""The three kinds of edge: parametrised with a value, known, and unknown."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, Self, TypeAlias

import attrs
import control
import numpy as np

from dynnet.errors import NetworkError, warn_user
from dynnet.model.continuous import ContinuousEdge, continuous
from dynnet.model.transfer import SystemLike, lag_coefficients, lag_tf
from dynnet.numerics.arrays import Array, frozen
from dynnet.numerics.rational import is_stable

EdgeKey: TypeAlias = tuple[str, str]


def edge_label(matrix: str, key: EdgeKey) -> str:
    """An edge as the user would index it, such as ``G['pump', 'tank']``."""
    return f"{matrix}[{key[0]!r}, {key[1]!r}]"


def arrow(key: EdgeKey) -> str:
    """An edge for a sentence, such as ``pump -> tank``."""
    return " -> ".join(key)


def _order(value: int | None) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 0:
        raise NetworkError(
            f"Unknown takes counts (whole numbers from 0, or None), not {value!r}. "
            "For coefficients, use lag_tf(num, den)."
        )
    return int(value)


@attrs.frozen
class Unknown:
    """An edge to be estimated. The data settle any order left at `None`.

    Attributes
    ----------
    num
        How many numerator coefficients there are, from lag `delay` on.
    den
        How many denominator coefficients follow the leading 1.
    delay
        The lag of the first numerator coefficient. 0 is a direct term.

    Examples
    --------
    >>> Unknown(2, 1, 3)  # (b3 q⁻³ + b4 q⁻⁴) / (1 + f1 q⁻¹)
    Unknown(num=2, den=1, delay=3)
    """

    num: int | None = attrs.field(default=None, converter=_order)
    den: int | None = attrs.field(default=None, converter=_order)
    delay: int | None = attrs.field(default=None, converter=_order)

    def __attrs_post_init__(self) -> None:
        if self.num == 0:
            raise NetworkError("Unknown(num=0) is no edge. Give num >= 1, or leave the edge out.")

    @property
    def orders(self) -> "Unknown":
        """The edge itself."""
        return self

    @property
    def tf(self) -> control.TransferFunction:
        """Raises `NetworkError`: there is no value yet."""
        raise NetworkError(f"{self!r} has no value yet. Identify the network first.")

    def continuous(self) -> ContinuousEdge:
        """Raises `NetworkError`: there is no value yet."""
        raise NetworkError(f"{self!r} has no value yet. Identify the network first.")


def _floats(values: Iterable[float]) -> tuple[float, ...]:
    return tuple(float(value) for value in values)


@attrs.frozen(repr=False)
class Valued:
    """The base of the edges with a value. It stores coefficients, and returns fresh objects."""

    _num: tuple[float, ...] = attrs.field(converter=_floats)
    _den: tuple[float, ...] = attrs.field(converter=_floats)
    dt: float | None = None
    _num_stderr: tuple[float, ...] = attrs.field(default=(), converter=_floats, eq=False)
    _den_stderr: tuple[float, ...] = attrs.field(default=(), converter=_floats, eq=False)
    reads_sensor: bool = False
    """Whether its input is the logged signal, sensor noise included. Only `Known` sets it."""
    _covariance: bytes = attrs.field(default=b"", eq=False)

    @classmethod
    def of(cls, *fields: Any) -> Self:
        """From num, den and then, optionally, dt, num_stderr, den_stderr and reads_sensor."""
        edge = cls.__new__(cls)
        Valued.__init__(edge, *fields)
        return edge

    @property
    def num(self) -> Array:
        """The numerator in powers of q⁻¹, leading zeros kept."""
        return frozen(self._num)

    @property
    def den(self) -> Array:
        """The denominator in powers of q⁻¹, starting with 1."""
        return frozen(self._den)

    @property
    def num_stderr(self) -> Array | None:
        """Standard errors aligned with `num`; `None` unless the edge was identified."""
        return frozen(self._num_stderr) if self._num_stderr else None

    @property
    def den_stderr(self) -> Array | None:
        """Standard errors aligned with `den`; `None` unless the edge was identified."""
        return frozen(self._den_stderr) if self._den_stderr else None

    @property
    def covariance(self) -> Array | None:
        """The covariance of ``[*num, *den]``; `None` unless set by `identify` or `refine`."""
        size = len(self._num) + len(self._den)
        if not self._covariance:
            return None
        # The zeros of a dead time can be many and have no variance, so they are not stored.
        result, kept = np.zeros((size, size)), slice(self.delay, None)
        result[kept, kept] = np.frombuffer(self._covariance, "<f8").reshape(size - self.delay, -1)
        return frozen(result)

    def with_covariance(self, covariance: Array) -> Self:
        """The edge with this covariance of ``[*num[delay:], *den]``."""
        fields = attrs.astuple(self, recurse=False)[:-1]
        return self.of(*fields, np.asarray(covariance, "<f8").tobytes())

    def continuous(self) -> ContinuousEdge:
        """The continuous system and dead time that give this edge under a held input.

        A negative pole or a long numerator has no such system. If one comes within 5 % of the
        edge's step response, it is returned with a warning; otherwise `NetworkError` is raised.

        Examples
        --------
        >>> Known(lag_tf([0, 0, 0.1, 0.1], [1, -0.9], dt=2)).continuous()
        gain           2
        time constant  18.98
        dead time      3.026
        """
        result, warnings = continuous(self.num, self.den, self.dt or 1.0, self.covariance)
        warn_user(warnings)
        return result

    @property
    def tf(self) -> control.TransferFunction:
        """A fresh `control.TransferFunction`."""
        return lag_tf(self._num, self._den, self.dt)

    @property
    def delay(self) -> int:
        """The lag of the first nonzero numerator coefficient."""
        return next((lag for lag, value in enumerate(self._num) if value), 0)

    @property
    def order(self) -> int:
        """The longest lag, which is the number of its states."""
        return max(len(self._num), len(self._den)) - 1

    @property
    def orders(self) -> Unknown:
        """An `Unknown` with the orders and delay of this edge."""
        return Unknown(len(self._num) - self.delay, len(self._den) - 1, self.delay)

    def sampled_at(self, dt: float | None) -> Self:
        """The same coefficients under the sample time `dt`."""
        errors = self._num_stderr, self._den_stderr
        return self.of(self._num, self._den, dt, *errors, self.reads_sensor, self._covariance)

    def __repr__(self) -> str:
        sampling = "" if self.dt is None else f", dt={self.dt}"
        value = f"lag_tf({list(self._num)}, {list(self._den)}{sampling})"
        return f"{type(self).__name__}({value}{', reads_sensor=True' * self.reads_sensor})"


class Parametrised(Valued):
    """An edge with a value, of which identification uses only the orders.

    A transfer function in G or H becomes one, and so does every identified edge.
    """

    __slots__ = ()

    def __init__(self, tf: "SystemLike | Valued") -> None:
        Valued.__init__(self, *_coefficients(tf, "The edge given to Parametrised"))


class Known(Valued):
    """An edge that is fixed and known, such as a controller. It is never estimated.

    Parameters
    ----------
    tf
        Its value.
    reads_sensor
        Whether a module acts on what its source's sensor reads, as a controller does. The noise of
        that sensor then enters the network.

    Examples
    --------
    >>> Known(lag_tf([0, -0.5])).num.tolist()
    [0.0, -0.5]
    """

    __slots__ = ()

    def __init__(self, tf: "SystemLike | Valued", *, reads_sensor: bool = False) -> None:
        value = _coefficients(tf, "The edge given to Known")
        Valued.__init__(self, *value, (), (), bool(reads_sensor))


def _coefficients(tf: object, label: str) -> tuple[Array, Array, float | None]:
    return (tf.num, tf.den, tf.dt) if isinstance(tf, Valued) else lag_coefficients(tf, label)


Edge: TypeAlias = Valued | Unknown
EdgeLike: TypeAlias = Edge | SystemLike


def as_edge(value: object, matrix: str, key: EdgeKey) -> Edge:
    """What the user gave for an entry of `matrix`, as an edge."""
    if isinstance(value, Valued | Unknown):
        return value
    kind = Known if matrix == "R" else Parametrised
    return kind.of(*lag_coefficients(value, edge_label(matrix, key)))


def stable_filter(tf: object, label: str) -> Valued:
    """A filter that shapes white noise."""
    edge = Known.of(*_coefficients(tf, label))
    if not is_stable(edge.den):
        raise NetworkError(f"{label} is an unstable filter. Move its poles into the unit circle.")
    return edge


def is_static(edge: Edge) -> bool:
    """Whether the edge is a plain gain."""
    return edge.orders == Unknown(1, 0, 0)


def advanced(edge: Edge, lags: int) -> Edge:
    """The edge with `lags` samples of its delay taken out."""
    if isinstance(edge, Unknown):
        return attrs.evolve(edge, delay=None if edge.delay is None else edge.delay - lags)
    return edge.of(np.asarray(edge.num[lags:]), edge.den, edge.dt)
