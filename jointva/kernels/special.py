"""Special functions of packs."""

import math

from .compiling import routine
from .lanes import Pack, at_least, erfc, exp, log, magnitude, where

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


@routine
def softplus(x: Pack) -> tuple[Pack, Pack, Pack, Pack]:
    """log(1 + e^x) and its derivative; then both at -x, as a difference would lose their digits."""
    small = exp(-1.0 * magnitude(x))
    total = 1.0 + small
    inverse = 1.0 / total
    logarithm = log(total) - ((total - 1.0) - small) * inverse  # makes up for the rounding of the sum
    share, rest = where(x > 0.0, 1.0, small) * inverse, where(x > 0.0, small, 1.0) * inverse
    return at_least(x, 0.0) + logarithm, share, at_least(-1.0 * x, 0.0) + logarithm, rest


@routine
def log_of_complement(x: Pack) -> tuple[Pack, Pack]:
    """log(1 - e^-x), and its derivative."""
    survival = exp(-1.0 * x)
    series = x * (1.0 - x / 2 * (1.0 - x / 3 * (1.0 - x / 4 * (1.0 - x / 5 * (1.0 - x / 6 * (1.0 - x / 7))))))
    complement = where(x < 0.02, series, 1.0 - survival)
    return log(complement), survival / complement


@routine
def log_gamma(x: Pack) -> tuple[Pack, Pack]:
    """And the digamma function: Stirling's series, after a shift by ten where x is small."""
    is_small, product, derivative = x < 10.0, 1.0 + 0.0 * x, 0.0 * x
    for shift in range(10):
        factor = where(is_small, x + shift, 1.0)
        product, derivative = product * factor, derivative * factor + product * is_small
    z = x + 10.0 * is_small
    logarithm, r = log(z), 1.0 / (z * z)
    tail = (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r * (1 / 1188 - r * 691 / 360360))))) / z
    digamma_tail = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r * (1 / 132 - r * 691 / 32760)))))
    value = (z - 0.5) * logarithm - z + _HALF_LOG_2PI + tail - log(product)
    return value, logarithm - 0.5 / z - digamma_tail - derivative / product


@routine
def log_normal_cdf(x: Pack) -> tuple[Pack, Pack]:
    """And its derivative. Far to the left, Mills' ratio comes from its asymptotic series."""
    log_density, r = -0.5 * x * x - _HALF_LOG_2PI, 1.0 / (x * x)
    ratio = (1.0 - r * (1.0 - 3.0 * r * (1.0 - 5.0 * r * (1.0 - 7.0 * r * (1.0 - 9.0 * r))))) / magnitude(x)
    value = where(x < -30.0, log_density + log(ratio), log(0.5 * erfc(x * -math.sqrt(0.5))))
    return value, exp(log_density - value)
