"""A read-only mapping from the names of signals."""

from collections.abc import Iterable, Iterator, Mapping
from typing import TypeVar

from dynnet.errors import looked_up

_Value = TypeVar("_Value")


class ByName(Mapping[str, _Value]):
    """Values by name. A wrong name gets an error that suggests the right one of this `kind`."""

    def __init__(self, kind: str, items: Iterable[tuple[str, _Value]]) -> None:
        self._kind = kind
        self._values = dict(items)

    def __getitem__(self, name: str) -> _Value:
        return looked_up(name, self._values, self._kind)

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)
