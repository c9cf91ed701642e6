"""How far the variational bound lies below the log-likelihood."""

from ..estimation.accuracy import log_likelihood_gap
from ..fitted.model import FittedModel
from ..kernels.threads import serial_blas


def bound_gap(fit: FittedModel) -> float:
    """At the fit's estimates; zero for an exact fit."""
    if not fit.maximum.is_bound:
        return 0.0
    with serial_blas():
        return log_likelihood_gap(fit.require_problem().objective(fit.maximum), fit.maximum.theta)
