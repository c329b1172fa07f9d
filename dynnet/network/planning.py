"""What a dynamic network tells before any experiment."""

from collections.abc import Iterable, Mapping

from dynnet import simulation
from dynnet.assessment.accuracy import Accuracy, predict_accuracy
from dynnet.assessment.assumptions import Assumptions, check_assumptions
from dynnet.assessment.information import Estimator
from dynnet.assessment.ranking import Ranking, rank_excitations
from dynnet.assessment.spectra import Excitation, SpectrumLike
from dynnet.data.dataset import Dataset, Signals
from dynnet.errors import (
    AccuracyWarning,
    warn_user,
)
from dynnet.graph import measurement
from dynnet.graph.identifiability import Identifiability, check_identifiability
from dynnet.graph.informativity import Informativity, check_informativity
from dynnet.model.edges import EdgeKey
from dynnet.network.reading import Reading
from dynnet.numerics.seeds import Seed


class Planning(Reading):
    """Checks on the graph, the accuracy to expect, and simulation."""

    __slots__ = ()

    def check_assumptions(self) -> Assumptions:
        """Assumption 1, item by item."""
        return check_assumptions(self._model, self._leading)

    def check_informativity(self, leading: Iterable[str] | None = None) -> Informativity:
        """Propositions 3 and 4, each with its paths, or the cut that blocks them.

        It needs no values. With ``H=None`` a condition holds only if it does whatever the noise.
        The result is not `ok` if hidden nodes leave a module unidentifiable.

        Parameters
        ----------
        leading
            The leading nodes for Proposition 3. By default those of `noise_model`.
        """
        return check_informativity(
            self._model, self._leading if leading is None and self.H else leading
        )

    def check_identifiability(self, measured: Iterable[str] | None = None) -> Identifiability:
        """Generic identifiability of each module that is not `Known`, from the graph alone.

        With all nodes measured the verdicts are global, and declared noise counts as excitation.
        With only some `measured` they are local, and make no use of noise. By default the
        nodes that are not hidden are measured.
        """
        return check_identifiability(self._model, measured)

    def check_parallel_paths(
        self, module: EdgeKey, measured: Iterable[str] | None = None
    ) -> measurement.ParallelPaths:
        """Whether a module stays as it is when only the `measured` nodes are kept.

        It does if every other path from its source to its target, and every loop through its
        target, passes a measured node. By default those are the nodes that are not hidden.
        """
        return measurement.check_parallel_paths(self._model, module, measured)

    def nodes_to_measure(self, module: EdgeKey) -> measurement.Measurement:
        """A smallest set of nodes, `.nodes`, with which `check_parallel_paths` passes."""
        return measurement.nodes_to_measure(self._model, module)

    def predict_accuracy(
        self, samples: int, excitation: Excitation = 1.0, *, estimator: Estimator = "best"
    ) -> Accuracy:
        """The Cramér-Rao bound for each coefficient and edge, taking the network's values as true.

        It allows for hidden nodes and noisy sensors, whose variances count as estimated too.

        Parameters
        ----------
        samples
            N, the length of the experiment.
        excitation
            The variance of white noise, a filter that shapes white noise of variance 1, or the
            signal itself: for all excitations, or by name, as in a `Dataset`. They are taken to be
            mutually uncorrelated, and white with variance 1 where none is given.
        estimator
            ``"best"`` for the bound, or ``"multistep"`` for the error of Algorithm 1 with H given.
        """
        result = predict_accuracy(self._model, samples, excitation, estimator)
        warn_user(map(AccuracyWarning, result.warnings))
        return result

    def rank_excitations(
        self,
        samples: int,
        excitation: Excitation = 1.0,
        *,
        candidates: Iterable[str] | Mapping[str, SpectrumLike] | None = None,
        edges: Iterable[EdgeKey] | None = None,
        estimator: Estimator = "best",
    ) -> Ranking:
        """The nodes in order of what one more excitation on each would gain.

        Parameters
        ----------
        samples, excitation, estimator
            As in `predict_accuracy`.
        candidates
            The nodes to try, by default all; or a mapping from each to its excitation. Otherwise
            a candidate gets the one `excitation` that was given for all, or else white noise of
            the others' mean variance.
        edges
            The edges whose accuracy counts. By default those of G and R.
        """
        return rank_excitations(self._model, samples, excitation, candidates, edges, estimator)

    def simulate(
        self,
        samples: int | None = None,
        *,
        r: Signals | None = None,
        e: Signals | None = None,
        seed: Seed = None,
        excitation_variance: float | Mapping[str, float] = 1.0,
        burn_in: int = 0,
        include_noise: bool = False,
        include_hidden: bool = False,
    ) -> Dataset:
        """The nodes and excitations of an experiment that starts at the operating point.

        The nodes are as their sensors log them. With ``H=None`` the plant has no noise.

        Parameters
        ----------
        samples
            The length, unless `r` or `e` gives it.
        r, e
            Excitations and noise by name. What is not given is Gaussian white noise.
        seed
            For a repeatable draw.
        excitation_variance
            The variance of the excitations that are drawn, for all or by name.
        burn_in
            Run this many samples first, on drawn signals, for a plant that is already running.
        include_noise
            Add the noise sources to the result.
        include_hidden
            Add the hidden nodes to the result.
        """
        names = self.nodes if include_hidden else self._model.measured
        names += self.excitations + self.noise_sources * bool(include_noise)
        return simulation.simulate(
            self._model, samples, r, e, seed, excitation_variance, burn_in, names
        )
