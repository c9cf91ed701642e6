"""The record of what a fit found."""

from dataclasses import dataclass

import numpy as np

from .accuracy import QuadratureAccuracy
from .bound_check import BoundCheck


@dataclass(frozen=True)
class Maximum:
    """The point at which a fit ended, the quadratures and smoothing that it used there, and how far to trust it."""

    theta: np.ndarray  # the estimates, in standardised units
    value: float  # the log-likelihood or bound, less any penalty
    covariance: np.ndarray | None  # of theta; None if no Hessian was asked for
    failure: str | None  # why this may not be a maximum
    n_steps: int  # that the optimiser took
    gain: float  # what one more Newton step is predicted to add
    time_level: int  # how often the nodes in time were refined
    accuracy: QuadratureAccuracy  # the rules over the random effects, and the quadratures' errors
    has_integral: bool  # without random effects in a hazard, the bound is the likelihood
    smoothing: np.ndarray  # each penalty's weight
    penalty: float  # the sum of the penalties at theta
    degrees_removed: tuple[float, ...]  # the degrees of freedom that each penalty takes away
    rival_gap: float | None  # by how much another maximum is lower, if one was found
    survival_to_entry: float  # its probability under the estimates; one unless the conditioning on it matters
    bound_check: BoundCheck | None  # made at the bound's maximum, even if the fit then went on

    @property
    def is_bound(self) -> bool:
        """Whether the value is a lower bound, and not the log-likelihood itself."""
        return self.has_integral and self.accuracy.main.is_bound
