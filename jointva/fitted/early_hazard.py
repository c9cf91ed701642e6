"""How steeply a fitted baseline hazard rises towards the origin.

A Weibull hazard is a power of the time since the origin, and its integral is infinite if that power is -1 or less. The
data rule that out if somebody is at risk from the origin. After late entry they need not, and the quadrature in time
then gives a finite number for an integral that has none.
"""

import numpy as np

from ..design.events import EventSpec
from ..formula.columns import Columns

_DISTANCES = np.array([1e-9, 1e-6])  # from the origin, as shares of the follow-up


def power_at_origin(event: EventSpec, coefficients: np.ndarray, origin: float) -> float:
    """Returns the slope of the log baseline hazard in the log of the time since the origin; the least over strata.

    ``coefficients`` are those of the event's fixed columns. A hazard that is bounded has a power of zero.
    """
    time = event.fixed.time
    t = origin + _DISTANCES * (event.end - origin)
    coefficient_of = dict(zip(event.fixed.names, coefficients, strict=True))

    shared = 0.0
    by_stratum = [0.0]
    for factors, names in zip(event.fixed.products, event.fixed.names_by_product, strict=True):
        in_time = tuple(factor for factor in factors if factor.expression.variables == {time})
        if not in_time or names[0] not in event.baseline.terms:
            continue
        near, far = Columns((in_time,), time).at_rows({time: t}, len(t)).T
        slopes = (far - near) / np.log(_DISTANCES[1] / _DISTANCES[0])
        values = np.array([coefficient_of[name] for name in names])
        if len(in_time) == len(factors):
            shared += float(values @ slopes)
        elif len(slopes) == 1:
            by_stratum += (values * slopes).tolist()
    return shared + min(by_stratum)
