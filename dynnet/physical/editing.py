"""The edits of a physical network."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Generic, TypeVar

import attrs

from dynnet.errors import (
    DeclarationWarning,
    checked_choice,
    warn_user,
)
from dynnet.model.physical import edits
from dynnet.model.physical.declaration import probable_typos
from dynnet.model.physical.description import Hold, PhysicalModel
from dynnet.physical.reading import Reading

Edited = TypeVar("Edited")


class Editing(Reading, Generic[Edited]):
    """Each edit returns a new `PhysicalNetwork` without a report."""

    __slots__ = ()

    def structure(self) -> Edited:
        """The network without its guesses and estimates. Fixed numbers and bounds stay."""
        return self._edited(edits.structure(self._model))

    def freed(self) -> Edited:
        """The network with each fixed number as the guess of a `Parameter`. Fixed gains stay."""
        return self._edited(edits.freed(self._model))

    def with_components(self, **changes: Mapping[Any, Any]) -> Edited:
        """The network with components added or replaced, and those given as `None` removed.

        The keywords are those of the declaration, as in ``stiffness={("a", "b"): 900}``.
        Estimates become guesses.
        """
        model, known = edits.replaced(self._model, changes), set(probable_typos(self._model))
        warn_user(DeclarationWarning(one) for one in probable_typos(model) if one not in known)
        return self._edited(model)

    def with_hidden(self, *nodes: str) -> Edited:
        """The network with these nodes hidden, and a sensor on every other."""
        return self._edited(edits.with_hidden(self._model, nodes))

    def with_hold(self, hold: Hold) -> Edited:
        """The network with its excitations ``"constant"`` or ``"linear"`` between samples."""
        checked_choice(hold, "hold", ("constant", "linear"))
        return self._edited(edits.replaced(attrs.evolve(self._model, hold=hold), {}))

    @abstractmethod
    def _edited(self, model: PhysicalModel) -> Edited:
        """The user's object for an edited model."""
