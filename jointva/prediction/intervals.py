"""Confidence limits for predicted events, on scales that keep the limits within the quantity's range.

A margin is a normal quantile times a standard error, on the scale of the prediction itself. Limits have a first axis of
length two, for the lower and the upper one.
"""

import numpy as np

from ..families import LINKS


def plus_minus(margin: np.ndarray) -> np.ndarray:
    """Returns the negated margin and the margin, along a new first axis."""
    return np.multiply.outer([-1, 1], margin)


def _risk_limits(risk: np.ndarray, margin: np.ndarray) -> np.ndarray:
    """Returns limits that are symmetric in the logarithm of the cumulative hazard, -log(1 - risk)."""
    with np.errstate(all="ignore"):
        cumulative_hazard = -np.log1p(-risk)
        log_margin = margin / ((1 - risk) * cumulative_hazard)
        limits = -np.expm1(-cumulative_hazard * np.exp(plus_minus(log_margin)))
    return np.where((risk > 0) & (risk < 1), limits, risk)


def event_limits(quantity: str, values: np.ndarray, margin: np.ndarray, is_recurrent: np.ndarray) -> np.ndarray:
    """Returns the limits of a "risk", "survival", "state" or "hazard", whose values are (subjects, rows, times).

    ``is_recurrent`` is (events, 1). The risk of a recurrent event is an expected number, and so is not bounded by one.
    """
    if quantity == "risk":
        return np.where(is_recurrent, LINKS["log"].limits(values, margin), _risk_limits(values, margin))
    if quantity == "survival":
        return 1 - _risk_limits(1 - values, margin)[::-1]
    link = LINKS["logit"] if quantity == "state" else LINKS["log"]
    return link.limits(values, margin)
