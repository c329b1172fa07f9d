"""Inputs of a node that move together, so that only a combination of their edges is determined.

The search then gives the joint response to either input, and the standard errors, which assume the
chosen orders, do not show it. So the test is on an ARX model with equal orders for all inputs:
``A(q) w = Σ B_j(q) u_j + e``. An input is collinear if the others inflate the variance of its
static gain ``B_j(1)``, and that leaves the gain uncertain. The measure is the variance inflation
factor (Belsley, Kuh and Welsch, "Regression Diagnostics", 1980).
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import attrs
import numpy as np

from dynnet.data.dataset import Dataset
from dynnet.data.lagged import Lagged, complete_rows
from dynnet.errors import DynnetWarning, InformativityWarning, listed
from dynnet.model.description import Model
from dynnet.model.edges import edge_label
from dynnet.numerics.arrays import Array
from dynnet.numerics.least_squares import cholesky, eliminate, invert_lower, solve_gram

# The ARX order, lowered until there are so many samples for each regressor. Empirical.
_ORDER = 6
_ROWS_PER_REGRESSOR = 4
# Least variance inflation factor to warn of: a correlation of 0.99. The inputs of a node in a well
# excited network stay below it.
_LEAST_INFLATION = 50.0
# Largest acceptable standard error of a gain, as a share of it or of the inputs' joint effect.
# Three such errors leave even the sign open. Below it, the estimate's low orders still separate the
# edges.
_MOST_RELATIVE_STDERR = 0.3
# That limit if all orders are declared. The reported standard errors are then valid until the edges
# could be swapped.
_MOST_ERROR_AT_KNOWN_ORDERS = 1.0
# An input is named in a relation if its standardised weight is at least this share of the largest.
_LEAST_WEIGHT = 0.1
_MOST_NAMED = 3


@attrs.frozen
class Collinearity:
    """Among the inputs of `node`, `signal` is nearly the sum of others times their `ratios`."""

    node: str
    signal: str
    ratios: Mapping[str, float]

    def describe(self, model: Model) -> str:
        """The relation, and the combinations of edges that the data determine."""

        def label(source: str) -> str:
            return edge_label("G" if (source, self.node) in model.G else "R", (source, self.node))

        def signed(ratio: float) -> str:
            return f"{'-' if ratio < 0 else '+'} {abs(ratio):.3g}"

        relation = " ".join(f"{signed(ratio)} {name!r}" for name, ratio in self.ratios.items())
        sums = (
            f"{label(k)} {signed(ratio)} {label(self.signal)}" for k, ratio in self.ratios.items()
        )
        gains = " and of ".join(sums)
        return (
            f"The inputs {', '.join(map(repr, self.ratios))} and {self.signal!r} of {self.node!r} "
            f"move together: at low frequencies {self.signal!r} varies as "
            f"{relation.removeprefix('+ ')}. The data determine the gain of {gains}."
        )


def collinear_inputs(
    model: Model, experiments: Sequence[Dataset], nodes: Iterable[str]
) -> list[Collinearity]:
    """The relations among the logged inputs whose edges into `nodes` are to be estimated."""
    logged = {*model.measured, *model.excitations}
    found: list[Collinearity] = []
    for node in filter(logged.__contains__, nodes):
        inputs = [one for one in model.unknown_inputs(node, (model.G, model.R)) if one in logged]
        if len(inputs) > 1:
            every = {**model.G.into(node), **model.R.into(node)}
            known = [one for one in every if one in logged and one not in inputs]
            orders = [every[one].orders for one in inputs]
            searched = any(None in (one.num, one.den, one.delay) for one in orders)
            most = _MOST_RELATIVE_STDERR if searched else _MOST_ERROR_AT_KNOWN_ORDERS
            found += _at_node(experiments, node, inputs, known, most)
    return found


def about_collinearity(model: Model, found: Sequence[Collinearity]) -> Iterator[DynnetWarning]:
    """One warning for all the relations that were found."""
    if found:
        sentences = [one.describe(model) for one in found[:_MOST_NAMED]]
        if rest := dict.fromkeys(repr(one.node) for one in found[_MOST_NAMED:]):
            sentences.append(f"More inputs move together at {listed(rest)}.")
        yield InformativityWarning(
            f"{' '.join(sentences)} The single edges may be far off, whatever their standard "
            "errors say. Vary the inputs separately, or declare one of the edges Known."
        )


def _at_node(
    experiments: Sequence[Dataset], node: str, inputs: list[str], known: list[str], most: float
) -> Iterator[Collinearity]:
    names = [node, *inputs, *known]
    orders = (
        order
        for order in range(_ORDER, 0, -1)
        if complete_rows(experiments, order) >= _ROWS_PER_REGRESSOR * len(names) * (order + 1)
    )
    if not (order := next(orders, 0)):
        return
    lagged = Lagged.of(experiments, names, order)
    information = _information_on_gains(lagged, inputs, order)
    if _inflation(information).max() < _LEAST_INFLATION:
        return
    taps = lagged.columns(inputs, 0, order)
    rest = lagged.columns([node], 1, order), lagged.columns(known, 0, order)
    coefficients, noise = lagged.fit(node, taps, *rest)
    gains = coefficients[: len(taps)].reshape(order + 1, -1).sum(axis=0)
    joint = gains @ lagged.covariance(taps[: len(inputs)]) @ gains
    # The inflation at which each gain reaches the largest acceptable standard error.
    bearable = most**2 * np.maximum(gains**2, joint) * np.diagonal(information)
    bearable = np.maximum(bearable * lagged.rows / noise, _LEAST_INFLATION)

    left = list(range(len(inputs)))
    while len(left) > 1:
        inflation = _inflation(information[np.ix_(left, left)])
        if not np.any(vague := inflation > bearable[left]):
            return
        # Among the most inflated inputs, express the last declared in terms of the others.
        worst = vague & (inflation > 0.5 * inflation[vague].max())
        one = left.pop(int(np.flatnonzero(worst)[-1]))
        weights = solve_gram(information[np.ix_(left, left)], information[left, one])
        ratios = {
            inputs[other]: weight * lagged.scale[inputs[one]] / lagged.scale[inputs[other]]
            for other, weight in zip(left, weights.tolist(), strict=True)
            if abs(weight) >= _LEAST_WEIGHT * np.abs(weights).max()
        }
        yield Collinearity(node, inputs[one], ratios)


def _information_on_gains(lagged: Lagged, inputs: Sequence[str], order: int) -> Array:
    """The information matrix of the static gains ``B(1)``, per sample and unit noise variance.

    By ``B(q) = B(1) + (1 - q⁻¹) B'(q)``, it is the covariance of the inputs given their
    differences.
    """
    steps_then_level = np.eye(order + 1) - np.eye(order + 1, k=1)
    basis = np.kron(steps_then_level, np.eye(len(inputs)))
    covariance = basis @ lagged.covariance(lagged.columns(inputs, 0, order)) @ basis.T
    return eliminate(covariance, order * len(inputs))


def _inflation(information: Array) -> Array:
    """The variance of each gain, over what it would be if the others were known."""
    variances = np.sum(invert_lower(cholesky(information)[0]) ** 2, axis=0)
    return np.asarray(variances * np.diagonal(information))
