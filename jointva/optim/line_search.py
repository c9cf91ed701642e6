"""A Wolfe line search for maximisation, tolerant of noise in the function's value."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Function = Callable[[np.ndarray], tuple[float, np.ndarray]]

_SUFFICIENT_GAIN = 1e-4
_FLATTENED = 0.9
_MAX_TRIALS = 25


class Point(NamedTuple):
    x: np.ndarray
    value: float
    gradient: np.ndarray


def wolfe_step(
    function: Function, start: Point, direction: np.ndarray, noise: float = 0.0, longest: float = np.inf
) -> Point | None:
    """A better point along an ascent direction, or None. It is always the last point evaluated.

    Where values differ by less than ``noise``, the slope alone decides.
    """
    slope = float(start.gradient @ direction)
    low, low_value, low_slope, high, length = 0.0, start.value, slope, np.inf, min(1.0, longest)
    for _ in range(_MAX_TRIALS):
        x = start.x + length * direction
        value, gradient = function(x)
        new_slope = float(gradient @ direction) if np.isfinite(value) else np.nan
        gain = value - start.value
        flattened = new_slope <= _FLATTENED * slope
        overshot = new_slope < -_FLATTENED * slope and gain < noise
        if np.isfinite(new_slope) and gain >= _SUFFICIENT_GAIN * length * slope - noise and not overshot:
            if flattened or length >= longest or np.isfinite(high):
                return Point(x, value, gradient)
            low, low_value, low_slope, length = length, value, new_slope, min(3 * length, longest)
            continue
        high, width = length, length - low
        shortfall = low_slope * width - (value - low_value)
        top = 0.5 * low_slope * width / shortfall if shortfall > noise else 0.5  # of the parabola
        length = low + width * (min(max(top, 0.1), 0.5) if np.isfinite(new_slope) else 0.25)
    return None
