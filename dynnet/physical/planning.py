"""The checks of a physical network before an experiment."""

from dynnet.assessment.physical.identifiability import (
    PhysicalIdentifiability,
    check_identifiability,
)
from dynnet.assessment.physical.simulation import Initial
from dynnet.assessment.spectra import Excitation
from dynnet.errors import (
    AccuracyWarning,
    warn_user,
)
from dynnet.identification.physical.accuracy import PhysicalAccuracy, predict_accuracy
from dynnet.physical.reading import Reading


class Planning(Reading):
    """What an experiment can determine, and how well."""

    __slots__ = ()

    def check_identifiability(self) -> PhysicalIdentifiability:
        """Which components these sensors and inputs determine, and what remedies the others.

        It needs no values. The verdicts are local, and take the excitations to vary freely.
        """
        return check_identifiability(self._model)

    def predict_accuracy(
        self,
        samples: int | None = None,
        excitation: Excitation = 1.0,
        *,
        dt: float | None = None,
        initial: Initial = "mean",
    ) -> PhysicalAccuracy:
        """The Cramér-Rao bound for each component, taking the guesses or estimates as true.

        If every component is fixed, it is that of `freed`. Each sensor needs a variance, and a
        disturbance without an intensity is taken to be absent but still estimated.

        Parameters
        ----------
        samples
            The length of the experiment, unless signals in `excitation` give it.
        excitation
            The variance of white noise, a filter that shapes white noise of variance 1, or the
            signal itself: for all excitations, or by name, as in a `Dataset`.
        dt
            The sample time, unless `excitation` or the network has one.
        initial
            As in `simulate`. For a step from equilibrium, pass ``"steady"``.
        """
        result = predict_accuracy(self._model, samples, excitation, dt, initial)
        warn_user(AccuracyWarning(one.text) for one in result.ambiguities)
        return result
