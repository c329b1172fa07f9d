"""Least-squares fits of the plant and the controller between an excitation u and a node w.

All signals have unit variance. Under proportional control, the plant's gain is then the loop's.
"""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy.signal import lfilter

from dynnet.data.causality import CLEAR, DETERMINISTIC, ORDER
from dynnet.data.dataset import Dataset
from dynnet.data.lagged import FLOOR, Lagged, complete_rows
from dynnet.numerics.arrays import Array, Indices
from dynnet.numerics.least_squares import Regression

# Least number of samples for each regressor of these fits. Empirical.
ROWS_PER_REGRESSOR = 4
# Threshold of the t tests. One coefficient reaches it by chance once in 150,000 tests.
SIGNIFICANT = 4.5
# A PID controller has two lags.
_LAW_ORDER = 2
# A step response is followed this far, which keeps it finite for an integrator.
_HORIZON = 100
# A loop with less gain does not control its node.
_LEAST_LOOP_GAIN = 0.5
# Share of the early step response that may have the wrong sign by chance.
_MOST_UNDERSHOOT = 0.1
# Largest total variation of a step response, over its final value. An overshoot of 50% reaches it.
_MOST_TRAVEL = 2.0
# A further node counts as controlled if it explains this share of the excitation's remaining
# innovation variance.
_CONTROLLED_SHARE = 0.1
# The longest delay that `plant_delay` looks for, in samples. Empirical.
_LONGEST_DELAY = 30


@attrs.frozen
class Law:
    """The fit of a controller ``C(q) u = D(q) w``, of second order and with a direct term.

    Attributes
    ----------
    innovation, left
        The variance of the innovation of u, and the share of it that the law leaves.
    growth
        The static gain of C / D, the law read as a plant, over its direct term: above 1 for a lag,
        1 for a pure gain, and 0 for the inverse of integral action.
    """

    innovation: float
    left: float
    growth: float

    @classmethod
    def of(cls, lagged: Lagged, name: str, node: str) -> "Law":
        """Fit the law from `node` to the excitation `name`."""
        own, read = lagged.columns([name], 1, _LAW_ORDER), lagged.columns([node], 0, _LAW_ORDER)
        coefficients, left = lagged.fit(name, own, read)
        c, d = coefficients[:_LAW_ORDER], coefficients[_LAW_ORDER:]
        innovation = lagged.fit(name, lagged.columns([name, node], 1, ORDER))[1]
        growth = float(abs((1 - c.sum()) * d[0]) / max(abs(d.sum()), FLOOR))
        return cls(innovation, left / innovation, growth)


@attrs.frozen
class Signs:
    """The t statistics of the effects between u and w, signed relative to the plant's gain.

    Both are 0 unless the plant, fitted with a delay, has a step response that is of one sign and
    large enough to control w.

    Attributes
    ----------
    direct
        The direct term from u to w, in standard errors. A controller that acts within the sample
        makes it negative.
    back
        The static gain from w to u, in standard errors. It is negative under control.
    """

    direct: float = 0.0
    back: float = 0.0

    @classmethod
    def of(cls, lagged: Lagged, name: str, node: str, others: Sequence[str]) -> "Signs":
        """`others` are the excitations that also move the node."""
        own, taps = lagged.columns([node], 1, ORDER), lagged.columns([name], 1, ORDER)
        rest = lagged.columns(others, 0, ORDER)
        a, b = lagged.fit(node, own, taps, rest)[0][: 2 * ORDER].reshape(2, -1)
        response = np.asarray(lfilter(b, np.append(1.0, -a), np.ones(_HORIZON)))
        sign = np.sign(response[-1])
        early = sign * response[: 2 * ORDER]
        if not (
            abs(response[-1]) > _LEAST_LOOP_GAIN and early.min() > -_MOST_UNDERSHOOT * early.max()
        ):
            return cls()
        if sign * _score(lagged, node, taps, own, rest) < 2:
            return cls()
        direct = _score(lagged, node, lagged.columns([name], 0, 0), own, taps, rest)
        back = _score(lagged, name, lagged.columns([node], 0, ORDER), taps, rest)
        return cls(float(sign * direct), float(sign * back))


def simulation_error(
    experiments: Sequence[Dataset], lagged: Lagged, name: str, node: str, others: Sequence[str]
) -> float:
    """The error variance in simulating w by a plant fitted with a delay, over that without u.

    A plant with a direct term and slow noise also resembles a delayed plant under control, but the
    fitted plant then has the wrong sign and simulates badly. The result is infinite if the plant is
    unstable or oscillates: a mechanical structure and its shaker act on each other within the
    sample.
    """
    own, taps = lagged.columns([node], 1, ORDER), lagged.columns([name], 1, ORDER)
    coefficients = lagged.fit(node, own, taps, lagged.columns(others, 0, ORDER))[0]
    den = np.append(1.0, -coefficients[:ORDER])
    if np.abs(np.roots(den)).max(initial=0.0) >= 1:
        return np.inf
    step = lfilter(coefficients[ORDER : 2 * ORDER], den, np.ones(_HORIZON))
    if np.abs(np.diff(step)).sum() > _MOST_TRAVEL * abs(step[-1]):
        return np.inf
    nums = coefficients[2 * ORDER :].reshape(ORDER + 1, len(others)).T
    with_it = without = 0.0
    for data in experiments:
        w, u, *rest = ((data[k] - data[k].mean()) / lagged.scale[k] for k in (node, name, *others))
        left = w - sum(lfilter(num, den, one) for num, one in zip(nums, rest, strict=True))
        with_it += np.var(left - lfilter(np.append(0.0, coefficients[ORDER : 2 * ORDER]), den, u))
        without += np.var(left)
    return float(with_it / max(without, FLOOR))


def direct_term(lagged: Lagged, name: str, node: str) -> float:
    """The correlation between the innovations of the two signals, in standard errors."""
    past = lagged.columns([name, node], 1, ORDER)
    return _score(lagged, node, lagged.columns([name], 0, 0), past)


def controlled_nodes(
    lagged: Lagged, name: str, nodes: Sequence[str], others: Sequence[str]
) -> list[str]:
    """The `nodes` that the excitation responds to, by forward selection; at least one."""
    least = max(_CONTROLLED_SHARE, (CLEAR + 2 * ORDER) / lagged.rows)
    chosen: list[str] = []
    left = np.inf
    while left > DETERMINISTIC and (rest := [node for node in nodes if node not in chosen]):
        trials = {node: own_share(lagged, name, [*chosen, node], others) for node in rest}
        best = min(trials, key=trials.__getitem__)
        if chosen and trials[best] > (1 - least) * left:
            break
        chosen.append(best)
        left = trials[best]
    return chosen


def own_share(lagged: Lagged, name: str, nodes: Sequence[str], others: Sequence[str]) -> float:
    """The excitation's residual variance given `nodes`, over that without them.

    Both regressions include its own past and the `others`.
    """
    base = lagged.columns([name], 1, ORDER), lagged.columns(others, 0, ORDER)
    return lagged.fit(name, *base, lagged.columns(nodes, 0, ORDER))[1] / lagged.fit(name, *base)[1]


def plant_delay(experiments: Sequence[Dataset], name: str, node: str, others: Sequence[str]) -> int:
    """The first significant lag of u, from 1 on, in an ARX model of w and its `others` inputs."""
    room = complete_rows(experiments, _LONGEST_DELAY) // (ROWS_PER_REGRESSOR * (len(others) + 2))
    if (lags := min(_LONGEST_DELAY, room)) < 2:
        return 1
    lagged = Lagged.of(experiments, [name, node, *others], lags)
    taps, rest = lagged.columns([name], 1, lags), lagged.columns([node, *others], 1, lags)
    scores = np.abs(_scores(lagged, node, np.eye(lags), taps, rest))
    delay = 1 + int(np.argmax(scores > SIGNIFICANT))
    # The numerator can compensate for too short a delay, so keep marginally significant lags.
    while delay > 1 and scores[delay - 2] > 1.5:
        delay -= 1
    return delay


def _score(lagged: Lagged, target: str, taps: Indices, *rest: Indices) -> float:
    """The t statistic of the sum of the coefficients on `taps`."""
    return float(_scores(lagged, target, np.ones((1, len(taps))), taps, *rest)[0])


def _scores(lagged: Lagged, target: str, weights: Array, *blocks: Indices) -> Array:
    """The t statistics of weighted sums of the regression's first coefficients."""
    fit = Regression.of(lagged.covariance(*blocks, lagged.columns([target], 0, 0)))
    count, noise = weights.shape[1], max(fit.residual_sums()[-1], FLOOR)
    spread = np.sum((fit.inverse_factor[:, :count] @ weights.T) ** 2, axis=0)
    freedom = max(lagged.rows - len(fit.factor), 1)
    return np.asarray(weights @ fit.coefficients()[:count, 0] / np.sqrt(spread * noise / freedom))
