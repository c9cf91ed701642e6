"""Special functions of packs, each with its derivative."""

import math

from .compiling import routine
from .lanes import Pack, at_least, exp, lane_sum, log, magnitude, mills_ratio, where

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


@routine
def softplus(x: Pack) -> tuple[Pack, Pack, Pack, Pack]:
    """Returns log(1 + e^x) and its derivative expit(x); then both at -x, as a difference would lose their digits."""
    small = exp(-1.0 * magnitude(x))
    total = 1.0 + small
    inverse = 1.0 / total
    logarithm = log(total) - ((total - 1.0) - small) * inverse  # makes up for the rounding of the sum
    probability = where(x > 0.0, 1.0, small) * inverse
    complement = where(x > 0.0, small, 1.0) * inverse
    return at_least(x, 0.0) + logarithm, probability, at_least(-1.0 * x, 0.0) + logarithm, complement


@routine
def log_of_complement(x: Pack) -> tuple[Pack, Pack]:
    """Returns log(1 - e^-x) and its derivative. Near zero, a series takes the place of the difference."""
    survival = exp(-1.0 * x)
    series = x * (1.0 - x / 2 * (1.0 - x / 3 * (1.0 - x / 4 * (1.0 - x / 5 * (1.0 - x / 6 * (1.0 - x / 7))))))
    complement = where(x < 0.02, series, 1.0 - survival)
    return log(complement), survival / complement


@routine
def _stirling_tails(z: Pack) -> tuple[Pack, Pack]:
    """Returns the series in 1 / z that end log Gamma(z) and the digamma function. They need z >= 10."""
    r = 1.0 / (z * z)
    tail = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r * (1 / 1188 - r * 691 / 360360))))) / z
    digamma_tail = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r * (1 / 132 - r * 691 / 32760)))))
    return tail, digamma_tail


@routine
def log_gamma(x: Pack) -> tuple[Pack, Pack]:
    """Returns log Gamma(x) and the digamma function, by Stirling's series after a shift by ten where x is small."""
    is_small = x < 10.0
    product = 1.0 + 0.0 * x  # becomes x (x + 1) ... (x + 9), which undoes the shift
    derivative = 0.0 * x  # of that product
    for shift in range(10):
        factor = where(is_small, x + shift, 1.0)
        derivative = derivative * factor + product * is_small
        product = product * factor

    z = x + 10.0 * is_small
    logarithm = log(z)
    tail, digamma_tail = _stirling_tails(z)
    value = (z - 0.5) * logarithm - z + _HALF_LOG_2PI + tail - log(product)
    return value, logarithm - 0.5 / z - digamma_tail - derivative / product


@routine
def log_rising(x: Pack, y: Pack) -> tuple[Pack, Pack]:
    """Returns log Gamma(x + y) - log Gamma(x) and its derivative in x. They keep their digits however large x is."""
    # A small x is shifted by ten, as in `log_gamma`.
    is_small = x < 10.0
    product = 1.0 + 0.0 * x  # of the x + y + shift
    divisor = product  # likewise of the x + shift
    derivative = 0.0 * x  # of the logarithm of their ratio
    for shift in range(10 if lane_sum(is_small) > 0.0 else 0):
        product *= where(is_small, x + y + shift, 1.0)
        divisor *= where(is_small, x + shift, 1.0)
        derivative -= is_small * y / ((x + shift) * (x + y + shift))

    z = x + 10.0 * is_small
    growth = 1.0 + y / z
    log_growth = log(growth) - ((growth - 1.0) - y / z) / growth  # makes up for the rounding of the sum
    tail, digamma_tail = _stirling_tails(z)
    later_tail, later_digamma_tail = _stirling_tails(z + y)
    value = (z - 0.5) * log_growth + y * (log(z + y) - 1.0) + (later_tail - tail) - log(product / divisor)
    return value, log_growth + 0.5 * y / (z * (z + y)) - (later_digamma_tail - digamma_tail) - derivative


@routine
def normal_tails(x: Pack) -> tuple[Pack, Pack, Pack, Pack]:
    """Returns log Phi(x) and its derivative; then both at -x. The larger tail follows from the smaller."""
    log_density = -0.5 * x * x - _HALF_LOG_2PI
    density = exp(log_density)
    ratio = mills_ratio(magnitude(x))
    smaller = density * ratio
    larger = 1.0 - smaller
    log_smaller = log_density + log(ratio)
    smaller_rate = 1.0 / ratio
    inverse = 1.0 / larger
    log_larger = log(larger) - ((larger - 1.0) + smaller) * inverse  # makes up for the rounding of the difference
    larger_rate = density * inverse
    is_left = x < 0.0
    return (
        where(is_left, log_smaller, log_larger),
        where(is_left, smaller_rate, larger_rate),
        where(is_left, log_larger, log_smaller),
        where(is_left, larger_rate, smaller_rate),
    )
