"""The user's choices for an identification."""

from collections.abc import Iterable
from typing import Literal, TypeAlias, get_args

import attrs

from dynnet.errors import OptionError, checked_choice, checked_count, listed
from dynnet.model.declaration import checked_nodes
from dynnet.model.description import Model

Selection: TypeAlias = Literal["auto", "aic", "bic", "cv", "glasso"]
Focus: TypeAlias = Literal["auto", "prediction", "simulation"]


@attrs.frozen
class Settings:
    """The arguments of an identification, as they were given. `None` was left to the data."""

    arx_order: int | None
    selection: Selection
    noise_orders: tuple[int, int] | None
    rank: int | None
    leading: tuple[str, ...] | None
    max_iterations: int
    safeguard: bool
    focus: Focus = "prediction"
    at_rest: bool = False

    @classmethod
    def checked(
        cls,
        model: Model,
        *,
        arx_order: int | None,
        rank: int | None,
        leading: Iterable[str] | None,
        selection: Selection = "auto",
        noise_orders: tuple[int, int] | None = None,
        max_iterations: int = 100,
        safeguard: bool = True,
        focus: Focus = "prediction",
        at_rest: bool = False,
    ) -> "Settings":
        """Check the arguments against each other and against the network."""
        checked_choice(selection, "selection", get_args(Selection))
        checked_choice(focus, "focus", get_args(Focus))
        if at_rest and focus == "prediction":
            raise OptionError(
                'focus="prediction" estimates the initial state. Leave out focus, or at_rest.'
            )
        if arx_order is not None:
            arx_order = checked_count(arx_order, "arx_order", 1)
        if rank is not None:
            rank = checked_count(rank, "rank", 0)
        nodes = None if leading is None else checked_nodes(model, leading, "leading")
        most = checked_count(max_iterations, "max_iterations", 0)
        orders = _noise_orders(noise_orders)
        return cls(
            arx_order, selection, orders, rank, nodes, most, bool(safeguard), focus, bool(at_rest)
        )

    def fixed_rank(self, model: Model, noise_signals: int | None) -> int | None:
        """The noise rank, if anything that was given implies it."""
        implied = {
            "rank": self.rank,
            "leading": None if self.leading is None else len(self.leading),
            "H": None if model.H is None else len(model.noise_sources),
            "noise": noise_signals,
        }
        stated = {name: rank for name, rank in implied.items() if rank is not None}
        if len(set(stated.values())) > 1:
            raise OptionError(
                "The noise rank is given in ways that disagree: "
                f"{listed(f'{rank} by {name}' for name, rank in stated.items())}. Leave one out."
            )
        if self.rank is not None and self.rank > len(model.nodes):
            raise OptionError(f"rank={self.rank} exceeds the {len(model.nodes)} nodes. Lower it.")
        return next(iter(stated.values()), None)


def _noise_orders(orders: object) -> tuple[int, int] | None:
    if orders is None:
        return None
    pair = tuple(orders) if isinstance(orders, Iterable) else ()
    if len(pair) != 2:
        raise OptionError(f"noise_orders must be a pair (m_c, m_d) such as (1, 1), not {orders!r}.")
    return checked_count(pair[0], "m_c in noise_orders", 0), checked_count(
        pair[1], "m_d in noise_orders", 0
    )
