"""One value of a model's parameters, in the user's units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..design.info import ModelSpec
from .order import ParameterOrder


@dataclass(frozen=True, eq=False)
class ModelParameters:
    """A fit's estimates, or the values from which data are simulated. Markers and events are given by position."""

    specs: ModelSpec
    coefficients: np.ndarray  # in the order of a fit's params
    psi: np.ndarray  # the covariance of the markers' random effects and then the log frailties
    sigma: np.ndarray  # the covariance of the Gaussian markers' errors, after division by any sd that sigma= gives

    @cached_property
    def order(self) -> ParameterOrder:
        return ParameterOrder(self.specs)

    def beta(self, marker: int) -> np.ndarray:
        """Returns a marker's fixed effects."""
        return self.coefficients[self.order.fixed_effects[marker]]

    def kappa(self, marker: int) -> np.ndarray:
        """Returns the parameters of a marker's family: a log dispersion, an ordinal marker's thresholds, or none."""
        return self.coefficients[self.order.family_parameters[marker]]

    def delta(self, marker: int) -> np.ndarray:
        """Returns the coefficients of a marker's log residual standard deviation; none without ``sigma=``."""
        return self.coefficients[self.order.sigma_coefficients[marker]]

    def gamma(self, event: int) -> np.ndarray:
        """Returns the coefficients of an event's baseline and covariates, in the formula's order."""
        return self.coefficients[self.order.hazard_columns[event]]

    def alpha(self, event: int) -> np.ndarray:
        """Returns the coefficients of an event's associations."""
        return self.coefficients[self.order.associations[event]]
