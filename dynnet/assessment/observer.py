"""The Kalman predictor of the readings, for noisy sensors, hidden nodes and empty cells.

The "start" of a record is its initial state and the levels of its signals. The filter is linear in
the start, so it runs on several columns at once, called "cases": the data, and the effect of each
unknown. The thresholds below are empirical choices.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import attrs
import numpy as np
from scipy import sparse

from dynnet.assessment.free_run import OWN_NOISE, simulated
from dynnet.assessment.levels import with_hidden_levels
from dynnet.assessment.records import row_means, swings
from dynnet.data.dataset import Dataset, stacked
from dynnet.errors import UnstableNetworkError, listed
from dynnet.model.description import Model
from dynnet.model.edges import EdgeKey
from dynnet.model.realisation import instability, realise_with_sensors
from dynnet.numerics.arrays import Array, Indices, Mask
from dynnet.numerics.bridging import bridged
from dynnet.numerics.decay import beyond
from dynnet.numerics.forecasting import predicted_ahead
from dynnet.numerics.kalman import KalmanFilter, Log, Stretch
from dynnet.numerics.least_squares import cholesky, invert_lower, solve_gram
from dynnet.numerics.riccati import InnovationForm
from dynnet.numerics.rounding import rounding_variance
from dynnet.numerics.start_prior import start_spread
from dynnet.numerics.state_space import System

# Up to this product of samples and states cubed, the filter itself estimates the start.
_MOST_WORK = 1e10
# Otherwise the start comes from a simulation, and the tests skip this many samples.
_SETTLING = 50
# An experiment with fewer samples is tested on recursive residuals: a start that was fitted to all
# its samples would colour them.
SHORT = 100
# A recursive residual is used once the start's error is at most this share of its variance.
_START_SHARE = 0.5
# The weight of the start's prior in recursive residuals. It is nearly diffuse, since a prior that
# is only somewhat too wide colours them too.
_VAGUE = 1e-3
# The prior standard deviation of a level, in multiples of its signal's peak deviation.
_LEVEL_RANGE = 100.0


@attrs.frozen(eq=False)
class Observed:
    """The filter's estimates and residuals in one experiment, with a row for each node."""

    predicted: Array
    """The nodes, predicted from the past of all signals and the present excitations."""
    updated: Array
    """The nodes, estimated with the present readings as well."""
    residuals: Array
    """The innovation of each node's equation, scaled to constant variance; NaN if unread."""


@attrs.frozen(eq=False)
class Unknowns:
    """The initial states and level shifts of the filter's cases, one case to a column.

    The first case filters the data from a given start. Each other is a unit change in one unknown.
    """

    states: Array
    shifts: Array
    prior: Array
    """Maps the weights of the cases to terms that are standard normal under the prior."""

    def mixed(self, weights: Array) -> "Unknowns":
        """New cases, each the linear combination that a column of `weights` gives."""
        return Unknowns(self.states @ weights, self.shifts @ weights, self.prior @ weights)


@attrs.frozen(eq=False)
class FilterStart:
    """A record as the filter takes it, with the initial state and the levels that fit it best.

    Where an array has cases, the first is the estimate and the others are a factor of its error.
    """

    log: Log
    planned: Array
    """The excitations after the record, about the same levels."""
    cases: Unknowns
    base: Array
    """What is to be added to the filter's outputs, in one column or in one for each sample."""
    end: tuple[Array, Array] | None = None
    """The state after the record, in cases, and a factor of the error that gaps have left in it."""
    stretches: Sequence[Stretch] = ()
    """For a short record, the filter's output with a case for each unknown."""


@attrs.frozen(eq=False)
class Observer:
    """The filter of a network, with the sizes of the signals that it will be given."""

    model: Model
    filter: KalmanFilter
    system: System
    """The system from the excitations to the nodes."""
    disturbances: sparse.csr_array
    """How unit disturbances enter the states, for the prior on the initial state."""
    equations: sparse.csr_array
    """``I - G(∞)`` among the measured nodes."""
    means: Array
    swings: Array
    ranges: Array
    """Peak deviations of the readings and excitations: `swings` per experiment, these overall."""
    owners: tuple[tuple[EdgeKey, ...], ...]
    """The edges that each state belongs to."""
    _spread: list[Array] = attrs.field(factory=list)

    @classmethod
    def of(cls, model: Model, experiments: Sequence[Dataset]) -> "Observer":
        """The filter of a model with values. A node with an exact sensor gets a little noise."""
        model.require_sensor_values("The one-step prediction")
        count, inputs = len(model.measured), len(model.excitations)
        signals = [stacked(one, model.measured + model.excitations) for one in experiments]
        every, sizes = np.hstack(signals), swings(signals)
        realisation = realise_with_sensors(model, model.measured)
        A, B, C, D = attrs.astuple(realisation.system, recurse=False)
        own = OWN_NOISE * sizes[:count] ** 2
        own += [rounding_variance(row[~np.isnan(row)]) for row in every[:count]]
        roots, sensors = _noise_roots(model, own)
        system = System(A, B[:, :inputs], C, D[:, :inputs])
        noise = System(A, B[:, inputs:] @ roots, C, D[:, inputs:] @ roots)
        rows = np.array([model.position[node] for node in model.measured])
        longest = max(one.samples for one in experiments)
        form = InnovationForm.of(system, noise, sensors, rows, max(longest, 10 * SHORT))
        shaken = B[:, B.shape[1] - count :] @ sparse.diags(sizes[:count])
        return cls(
            model,
            KalmanFilter(form),
            system,
            sparse.csr_array(sparse.hstack([noise.B, shaken])),
            _equations(model, rows),
            row_means(every),
            sizes,
            swings([every]),
            realisation.owners,
        )

    def whitening(self) -> System:
        """The filter from the readings to the residuals, in the steady state."""
        form = self.filter.form
        seen, gain = sparse.csr_array(form.C[form.measured]), sparse.csr_array(form.K)
        step = sparse.csr_array(form.A) - gain @ seen
        return System(step, gain, -self.equations @ seen, self.equations)

    def observe(self, data: Dataset) -> tuple[Array, Observed]:
        """The predictions from the best-fitting start, and the signals for the residual tests.

        In a short experiment the tests get recursive residuals, whose start is fitted to the past
        only.
        """
        start = self.start(data)
        unread = np.isinf(start.log.errors[:, : len(self.model.measured)]).T
        with self._observable():
            seen = self._collected(self.run(start), unread)
            predicted = seen.predicted + start.base
            if start.stretches:
                return predicted, self._recursive(start.stretches, unread, start.log)
        if not self.fits_start(data.samples):
            seen.residuals[:, : min(_SETTLING, data.samples // 2)] = np.nan
        return predicted, Observed(predicted, seen.updated + start.base, seen.residuals)

    def fits_start(self, samples: int) -> bool:
        """Whether the filter itself estimates the start of a record of this length."""
        return bool(samples * self.system.A.shape[0] ** 3 <= _MOST_WORK)

    def start(
        self, data: Dataset, planned: int = 0, unknowns: Unknowns | None = None
    ) -> FilterStart:
        """Fit the initial state and the levels to `data`, less its last `planned` rows."""
        known = data.samples - planned
        with self._observable():
            if self.fits_start(known):
                return self._fitted(data, known, unknowns or self._unknowns(known))
            return self._simulated(data, known)

    def run(self, start: FilterStart) -> Iterator[Stretch]:
        """The filter over the record, from its start."""
        return self.filter.run(start.log, start.cases.states[:, :1], start.cases.shifts[:, :1])

    def predictor(self, start: FilterStart) -> Callable[[int], Array]:
        """A function of k that gives the k-step-ahead predictions, one node to a row."""
        form = self.filter.form
        with self._observable():
            states = np.vstack([one.states[:, :, 0] for one in self.run(start)])
        inputs = (start.log.values + start.cases.shifts[:, 0])[:, len(self.model.measured) :]
        rest = form.D @ inputs.T + start.base[:, : len(inputs)]
        return lambda k: form.C @ predicted_ahead(form.A, form.B, states, inputs, k).T + rest

    @contextmanager
    def _observable(self) -> Iterator[None]:
        try:
            with np.errstate(over="raise", invalid="raise"):
                yield
        except (FloatingPointError, np.linalg.LinAlgError):
            if (unstable := instability(realise_with_sensors(self.model))) is None:
                raise
            unseen = listed(map(repr, self.model.hidden)) or "no node"
            raise UnstableNetworkError(
                f"The network is unstable: {unstable}. With {unseen} hidden and these gaps, too "
                "few readings show it to predict from. Stabilise that edge, or measure its target."
            ) from None

    def _centred(self, data: Dataset, known: int) -> tuple[Array, Array, Array]:
        """The signals less their means over the `known` rows, their errors, and those means."""
        model, count = self.model, len(self.model.measured)
        values = stacked(data, model.measured + model.excitations)
        errors = np.where(np.isnan(values), np.inf, 0.0)
        for row in range(count, len(values)):
            values[row], errors[row] = bridged(values[row])
        means = row_means(values[:, :known])
        means = np.where(np.isnan(means), self.means, means)
        return np.nan_to_num(values - means[:, None]).T.copy(), errors.T.copy(), means

    def levels(self, signals: Array) -> Array:
        """The level of every node, from the levels of the measured nodes and the excitations."""
        model = self.model
        names = model.measured + model.excitations
        point = with_hidden_levels(model, dict(zip(names, signals.tolist(), strict=True)))
        return np.array([point[node] for node in model.nodes])

    def _fitted(self, data: Dataset, known: int, unknowns: Unknowns) -> FilterStart:
        """Estimate the initial state and the levels by generalised least squares.

        The whitened innovations are ``e + E δ``, where the unknowns δ have a standard normal prior.
        The estimate is ``-(EᵀE + I)⁻¹ Eᵀ e``, with covariance ``(EᵀE + I)⁻¹``. This is the
        augmented Kalman filter (de Jong, The diffuse Kalman filter, Annals of Statistics, 1991).
        """
        values, errors, means = self._centred(data, known)
        log = Log(values[:known], errors[:known])
        gram, stretches = unknowns.prior.T @ unknowns.prior, []
        for stretch in self.filter.run(log, unknowns.states, unknowns.shifts):
            terms = stretch.white.reshape(-1, len(gram))
            gram += terms.T @ terms
            stretches += [stretch] * (known < SHORT)
        weights = np.eye(len(gram))
        weights[1:, 0] = -solve_gram(gram[1:, 1:], gram[1:, 0])
        weights[1:, 1:] = invert_lower(cholesky(gram[1:, 1:])[0]).T
        cases = unknowns.mixed(weights)
        return FilterStart(
            log,
            values[known:, len(self.model.measured) :],
            cases,
            self.levels(means - cases.shifts[:, 0])[:, None],
            (stretch.next_state @ weights, stretch.next_spread),
            stretches,
        )

    def _unknowns(self, samples: int) -> Unknowns:
        """A case for each direction of the initial state and each level, scaled by its prior."""
        count, A = len(self.model.measured), self.system.A
        if not self._spread:
            pushes = self.system.B.toarray() * self.swings[count:]
            self._spread.append(start_spread(A.toarray(), pushes, self.disturbances.toarray()))
        spread = self._spread[0]
        shifts = np.diag(np.append(_LEVEL_RANGE * self.ranges[:count], self.swings[count:]))
        # The excitations' levels are unknowns only if a pole is very slow. Else they are the means.
        shifts = shifts if beyond(A, 1 - 0.1 / max(samples, SHORT)).any() else shifts[:, :count]
        return Unknowns(
            np.pad(spread, ((0, 0), (1, shifts.shape[1]))),
            np.pad(shifts, ((0, 0), (1 + spread.shape[1], 0))),
            np.eye(1 + spread.shape[1] + shifts.shape[1])[1:],
        )

    def _simulated(self, data: Dataset, known: int) -> FilterStart:
        """A start for large problems: the filter runs from rest on the simulation error."""
        rows = self.filter.form.measured
        values, errors, means = self._centred(data, known)
        try:
            base = simulated(self.model, data)[0]
            values[:, : len(rows)] += means[: len(rows)] - base[rows].T
            values[:, len(rows) :] = 0.0
        except UnstableNetworkError:
            base = self.levels(means)[:, None]
        rest = Unknowns(*(np.zeros((size, 1)) for size in (len(self.owners), len(means), 0)))
        log = Log(values[:known], errors[:known])
        return FilterStart(log, values[known:, len(rows) :], rest, base)

    def _collected(self, stretches: Iterable[Stretch], unread: Mask) -> Observed:
        """Join the first case of the stretches, and scale its residuals to constant variance.

        The variance in a stretch is the steady-state one plus that of its `added_spread`.
        """
        shape = len(self.model.nodes), unread.shape[1]
        result, end = Observed(np.empty(shape), np.empty(shape), np.full(shape, np.nan)), 0
        usual = self._variances(None)
        for one in stretches:
            span = slice(end, end := end + len(one.predicted))
            result.predicted[:, span] = one.predicted[:, :, 0].T
            result.updated[:, span] = one.updated[:, :, 0].T
            absent = unread[:, span.start]
            errors = self.equations @ one.innovations[:, :, 0].T
            if one.added_spread.size or absent.any():
                variances = self._variances(absent) + self._added_variances(
                    one.added_spread, absent
                )
                errors *= np.sqrt(usual / np.where(absent, np.nan, variances))[:, None]
            result.residuals[self.filter.form.measured, span] = errors
        return result

    def _recursive(self, stretches: Sequence[Stretch], unread: Mask, log: Log) -> Observed:
        """Recursive residuals, which are white even in a short record.

        Each is the innovation with the start estimated from the earlier samples alone (Brown,
        Durbin and Evans, Journal of the Royal Statistical Society B, 1975).

        They are correlated with the earlier readings, through the error in the start. So the nodes
        that they are tested against are rebuilt from them and the excitations.
        """
        form = self.filter.form
        gram, state = _VAGUE * np.eye(stretches[0].white.shape[2]), np.zeros(len(form.K))
        inputs, known, shares = log.values[:, len(unread) :], list[Stretch](), []
        for one in stretches:
            for cases, white in zip(one.innovations, one.white, strict=True):
                covariance = solve_gram(gram[1:, 1:], np.eye(len(gram) - 1))
                innovation = cases[:, 0] - cases[:, 1:] @ (covariance @ gram[1:, 0])
                gram += white.T @ white
                absent, excitations = unread[:, len(known)], inputs[len(known)]
                effects = self.equations @ cases[:, 1:]
                settled = self._variances(absent) + self._added_variances(one.added_spread, absent)
                total = settled + np.abs(((effects @ covariance) * effects).sum(1))
                # An equation whose readings are all absent has no variance at all.
                shares.append(settled / np.where(total > 0, total, 1.0))
                trusted = innovation * (shares[-1] >= 1 - _START_SHARE)
                predicted = form.C @ state + form.D @ excitations
                state = form.A @ state + form.B @ excitations + form.K @ trusted
                parts = predicted, predicted + form.J @ trusted, innovation
                before, after, innovation = (part[None, :, None] for part in parts)
                known.append(
                    attrs.evolve(one, predicted=before, updated=after, innovations=innovation)
                )
        result, scales = self._collected(known, unread), np.transpose(shares)
        result.residuals[form.measured] *= np.where(scales < 1 - _START_SHARE, np.nan, scales**0.5)
        return result

    def _variances(self, absent: Mask | None) -> Array:
        """The steady-state variance of each equation's innovation, without `absent` readings."""
        covariance = self.filter.form.covariance
        if self.equations.nnz == len(covariance):
            return covariance.diagonal()
        used = self.equations.toarray() if absent is None else self.equations.toarray() * ~absent
        return np.asarray(np.sum((sparse.csr_array(used) @ covariance) * used, axis=1))

    def _added_variances(self, factor: Array, absent: Mask) -> Array:
        return np.asarray(np.sum((self.equations @ (factor * ~absent[:, None])) ** 2, axis=1))


def _noise_roots(model: Model, own: Array) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The maps from unit white noise to the realisation's noise inputs, and to the readings.

    The unit noise is that of the sources, and then one for each measured node: its sensor's or,
    if that is exact, the variance `own` in its equation.
    """
    sources, variances = len(model.noise_sources), model.sensor_variances
    sizes = np.sqrt([variances.get(node, 0.0) for node in model.measured])
    sensors = sparse.csr_array(sparse.diags(sizes))
    private = sparse.vstack([sensors[np.flatnonzero(sizes)], sparse.diags(own**0.5 * (sizes == 0))])
    covariance = model.noise_covariance
    plant = np.linalg.cholesky(covariance) if sources and covariance is not None else np.eye(0)
    return (
        sparse.csr_array(sparse.block_diag([sparse.csr_array(plant), private])),
        sparse.csr_array(sparse.hstack([sparse.csr_array((len(sizes), sources)), sensors])),
    )


def _equations(model: Model, rows: Indices) -> sparse.csr_array:
    matrix = np.eye(len(model.nodes))
    for (source, target), edge in model.G.valued().items():
        matrix[model.position[target], model.position[source]] = -edge.num[0]
    return sparse.csr_array(matrix[np.ix_(rows, rows)])
