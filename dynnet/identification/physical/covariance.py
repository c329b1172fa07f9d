"""The covariance of a physical network's parameters, at an estimate or before any data."""

import math

import attrs
import numpy as np

from dynnet.assessment.physical.identifiability import singular_directions
from dynnet.assessment.physical.uncertainty import Uncertainty
from dynnet.identification.likelihood.state_space import StateSpaceFit
from dynnet.model.physical.description import PhysicalModel
from dynnet.model.physical.equations import slopes, with_complex_steps
from dynnet.numerics.arrays import Array


def sizes_at(fit: StateSpaceFit) -> Array:
    """The scale of each parameter: its absolute value, with a small positive floor."""
    parameters = fit.records.model.parameters_of(fit.values)
    return np.asarray(np.maximum(np.abs(parameters), 1e-6 * fit.scaled.sizes))


def uncertainty_at(fit: StateSpaceFit) -> Uncertainty:
    """The inverse of the information, in the user's units."""
    model, sizes = fit.records.model, sizes_at(fit)
    parameters = model.parameters_of(fit.values)
    if not len(parameters):
        return Uncertainty(np.zeros((0, 0)), np.zeros((0, 0)))
    # The information is with respect to the optimiser's θ. This Jacobian maps θ to the parameters.
    steps = with_complex_steps(fit.parameters, np.ones(len(parameters)))
    jacobian = slopes(model.parameters_of(fit.scaled.values(steps))).T / sizes[:, None]
    inverse = np.linalg.inv(jacobian)
    structural = singular_directions(model, parameters, sizes, fit.records.experiments[0].dt or 1.0)
    return Uncertainty.of(inverse.T @ fit.information @ inverse, sizes, structural)


def with_estimates(model: PhysicalModel, values: Array, uncertainty: Uncertainty) -> PhysicalModel:
    """The model at these values, with their standard errors."""
    components, errors = list(model.components), np.sqrt(np.diagonal(uncertainty.covariance))
    for group, stderr in zip(model.parameters, errors.tolist(), strict=True):
        for place in group:
            components[place] = attrs.evolve(
                components[place],
                setting=float(values[place]),
                stderr=stderr,
                determined=not math.isnan(stderr),
            )
    return model.with_components(components)
