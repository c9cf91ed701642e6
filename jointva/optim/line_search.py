"""Searches along a line for a higher point, by Wolfe's conditions, and tolerates noise in the function's value."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# A function to be maximised returns its value and its gradient. A value that is not finite is outside the domain.
Function = Callable[[np.ndarray], tuple[float, np.ndarray]]

_SUFFICIENT_GAIN = 1e-4  # Armijo's condition: the least fraction of the gain that the starting slope predicts
_SLOPE_RATIO = 0.9  # the curvature condition: the slope must fall to this fraction of the starting slope
_MAX_TRIALS = 25


class Point(NamedTuple):
    """A point at which the function has been evaluated."""

    x: np.ndarray
    value: float
    gradient: np.ndarray


def _fraction_to_peak(slope: float, rise: float, width: float, noise: float) -> float:
    """Returns how far across an interval to try next, as a fraction between 0.1 and 0.5.

    It aims at the peak of the parabola that has ``slope`` at the near end, and rises by ``rise`` over ``width``. If the
    parabola's curvature is lost in the noise, the interval is halved.
    """
    shortfall = slope * width - rise
    peak = 0.5 * slope * width / shortfall if shortfall > noise else 0.5
    return min(max(peak, 0.1), 0.5)


def wolfe_step(
    function: Function, start: Point, direction: np.ndarray, noise: float = 0.0, longest: float = np.inf
) -> Point | None:
    """Returns a better point along an ascent direction, or None if it finds none.

    The step is at most ``longest`` times the direction. Where values differ by less than ``noise``, the slope alone
    decides. The point returned is always the last one evaluated, so the caller may reuse that evaluation's work.
    """
    start_slope = float(start.gradient @ direction)
    length = min(1.0, longest)

    # The longest step that has proved too short, with the function's value and slope there.
    short_length = 0.0
    short_value = start.value
    short_slope = start_slope
    has_backtracked = False

    for _ in range(_MAX_TRIALS):
        x = start.x + length * direction
        value, gradient = function(x)
        slope = float(gradient @ direction) if np.isfinite(value) else np.nan
        gain = value - start.value

        in_domain = np.isfinite(slope)
        gains_enough = gain >= _SUFFICIENT_GAIN * length * start_slope - noise
        has_overshot = slope < -_SLOPE_RATIO * start_slope and gain < noise
        if in_domain and gains_enough and not has_overshot:
            has_flattened = slope <= _SLOPE_RATIO * start_slope
            if has_flattened or length >= longest or has_backtracked:
                return Point(x, value, gradient)
            short_length = length
            short_value = value
            short_slope = slope
            length = min(3 * length, longest)
        else:
            has_backtracked = True
            width = length - short_length
            fraction = _fraction_to_peak(short_slope, value - short_value, width, noise) if in_domain else 0.25
            length = short_length + width * fraction
    return None
