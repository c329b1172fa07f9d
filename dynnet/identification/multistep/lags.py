"""How many lags the high-order models need, and how many the data can support."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dynnet import limits
from dynnet.errors import DataError, OptionError
from dynnet.identification.multistep.problem import MultistepProblem
from dynnet.identification.route import FEWEST_SPARSE_NODES
from dynnet.model.description import Model
from dynnet.model.edges import Known, Unknown, edge_label

# The largest horizon, that is, the most lags among which an automatic order is chosen. Empirical.
MOST_LAGS = 320
# The horizon that is tried first. Empirical.
_FIRST_HORIZON = 40
# The first horizon if a delay is open. It is longer because a response that starts beyond the
# horizon would go unnoticed.
_FIRST_HORIZON_FOR_DELAYS = 120
# The lowest automatic ARX order. Empirical.
_LEAST_AUTOMATIC_ORDER = 4
# An automatic order leaves this many equations for each regressor, and has at most
# `_MOST_REGRESSORS` regressors. Empirical.
_ROWS_PER_REGRESSOR = 2.0
_MOST_REGRESSORS = 3000
# The equations required beyond the number of regressors and nodes. Empirical.
_SPARE_ROWS = 10
# How many Gram matrices the estimate of peak memory allows for.
_COPIES_OF_A_GRAM = 5

_Result = TypeVar("_Result")


def lags_needed(edge: Unknown, first: int) -> int:
    """The last lag of the shortest impulse response that determines the edge's coefficients."""
    delay = first if edge.delay is None else edge.delay
    return delay + (edge.num or 1) - 1 + (edge.den or 0)


def least_order(model: Model, given: int | None, noise_orders: tuple[int, int] | None) -> int:
    """The lowest ARX order that covers the declared orders; `given`, if there is one."""
    limits.require_within(given or 0, limits.ARX_ORDER, "arx_order", "Lower it, or decimate.")
    needs = {
        edge_label(edges.matrix, key): lags_needed(edge.orders, int(edges is model.G))
        for edges in model.matrices
        for key, edge in edges.items()
        if not isinstance(edge, Known)
    }
    needs["noise_orders"] = sum(noise_orders) if noise_orders else 1
    longest = max(needs, key=needs.__getitem__)
    if given is None:
        return max(needs[longest] + 1, _LEAST_AUTOMATIC_ORDER)
    if given < needs[longest]:
        raise OptionError(
            f"arx_order={given} is too low for {longest}, whose delay and orders span "
            f"{needs[longest]} lags. Raise it well above that, or leave it out."
        )
    return given


def dead_time(model: Model, node: str) -> int:
    """The lags to add at `node` so that its most delayed edge still gets n coefficients."""
    entering = (edge for edges in model.matrices for edge in edges.into(node).values())
    return max([1, *(edge.delay or 0 for edge in entering if isinstance(edge, Unknown))]) - 1


def settling_rows(length: int) -> int:
    """The rows to skip at the start of the reconstructed innovation, whose past is unknown."""
    return -(-length // 4)


def require_samples(model: Model, lengths: list[int], order: int, automatic: bool) -> None:
    """Raise, saying how many samples are needed, unless every regression is determined."""
    nodes = len(model.nodes)
    known = {
        (edges.matrix, node)
        for edges in (model.G, model.R)
        for (_, node), edge in edges.items()
        if isinstance(edge, Known)
    }
    unknown = {name for node in model.nodes for name in model.unknown_inputs(node, [model.R])}
    length = order + (0 if automatic else max(dead_time(model, node) for node in model.nodes))
    into_a_node = max(
        len(model.unknown_inputs(node, [model.G, model.R]))
        + (nodes if model.H is None else len(model.H.into(node)))
        for node in model.nodes
    )
    regressors = max(order * (nodes + len(known) + len(unknown)), (length + 1) * into_a_node)
    transients = {tuple(e.den) for edges in (model.G, model.R) for e in edges.valued().values()}
    trends = 1 + sum(len(den) for den in transients if len(den) > 1)
    lost = max(length, order + settling_rows(length)) + trends
    rows = int(regressors * (1.5 if automatic else 1.0)) + nodes + _SPARE_ROWS
    if sum(max(samples - lost, 0) for samples in lengths) >= rows:
        size = 8 * (_COPIES_OF_A_GRAM * regressors**2 + 3 * order * (nodes + len(known)) ** 2)
        job = f"An ARX model of order {order} with {regressors:,} regressors"
        limits.require_memory(size, job, "Lower arx_order, or identify fewer nodes at a time.")
        return
    have = f"{lengths[0]}" if len(lengths) == 1 else f"{sum(lengths)} in {len(lengths)} experiments"
    remedy = "Record more data" + ("." if automatic else ", or lower arx_order.")
    remedy += " identify() needs fewer in a large network." * (nodes > FEWEST_SPARSE_NODES)
    raise DataError(
        f"Too few samples: at least {rows + lost * len(lengths)} are needed, and there are {have}. "
        f"An ARX model of order {order} takes up to {regressors} coefficients a node. {remedy}"
    )


def search_horizon(
    problem: MultistepProblem,
    width: int,
    least: int,
    choose: Callable[[int], tuple[int, _Result]],
    earliest_row: int = 0,
) -> _Result:
    """Let `choose` pick a number of lags, doubling the horizon while the choice is near it.

    Each lag adds `width` regressors. `choose` returns the lags it wants, and its result.
    """
    lags = np.arange(least, max(least, MOST_LAGS) + 1)
    rows = np.array(
        [problem.rows_from(max(lag, earliest_row + settling_rows(lag))) for lag in lags.tolist()]
    )
    affordable = (_ROWS_PER_REGRESSOR * width * lags <= rows) & (width * lags <= _MOST_REGRESSORS)
    # No more than a quarter of the data is spent on the lags themselves.
    affordable &= rows >= 0.75 * problem.rows_from(earliest_row)
    most = int(lags[affordable].max(initial=least))
    delays = [edge.delay for edges in (problem.model.G, problem.model.R) for edge in edges.values()]
    first = _FIRST_HORIZON_FOR_DELAYS if None in delays else _FIRST_HORIZON
    horizon = min(most, max(first, 2 * least))
    while True:
        wanted, result = choose(horizon)
        if wanted < 0.9 * horizon or horizon == most:
            return result
        horizon = min(most, 2 * horizon)
