"""Each family's log density of y, in the linear predictor eta and the family's own parameters a and b.

It comes in two parts, each with its derivatives: the terms with eta, which are integrated, and the level without it.
"""

import math
from typing import TypeAlias

from .compiling import routine
from .lanes import Pack, exp, log, splat, sqrt
from .records import BETA, BINOMIAL, CENSORED, CENSORING_INTERVALS, GAMMA, NEGBINOMIAL, ORDINAL, POISSON
from .special import log_gamma, log_normal_cdf, log_of_complement, softplus

Terms: TypeAlias = tuple[Pack, Pack, Pack, Pack]  # the value, and its derivatives in eta, a and b


@routine
def log_density(kind: int, y: Pack, n: Pack, eta: Pack, a: Pack, b: Pack) -> Terms:
    zero = splat(0.0)
    if kind == BINOMIAL:
        soft, share, mirrored, rest = softplus(eta)
        return (y - n) * soft - y * mirrored, y * rest - (n - y) * share, zero, zero
    if kind == POISSON:
        mean = exp(eta)
        return y * eta - mean, y - mean, zero, zero
    if kind == NEGBINOMIAL:  # a = log(theta)
        size, (soft, share, mirrored, rest) = exp(a), softplus(eta - a)
        slope = y * rest - size * share
        return -1.0 * (y * mirrored + size * soft), slope, -1.0 * (slope + size * soft), zero
    if kind == GAMMA:  # a = log(shape)
        shape, ratio = exp(a), y * exp(-1.0 * eta)
        value = -1.0 * shape * (eta + ratio)
        return value, shape * (ratio - 1.0), value, zero
    if kind == BETA:  # a = log(precision)
        _, mean, _, rest = softplus(eta)
        first, second = exp(a) * mean, exp(a) * rest
        (g_first, d_first), (g_second, d_second), log_y, log_rest = (
            log_gamma(first),
            log_gamma(second),
            log(y),
            log(1.0 - y),
        )
        by_first, by_second = first * (log_y - d_first), second * (log_rest - d_second)
        value = first * log_y + second * log_rest - g_first - g_second
        return value, by_first * rest - by_second * mean, by_first + by_second, zero
    if kind == ORDINAL:  # a and b are the thresholds on either side
        (under, below, _, _), (over, above, _, _) = softplus(a - eta), softplus(eta - b)
        return -1.0 * (under + over), below - above, -1.0 * below, above
    if kind == CENSORED:  # a is the error variance, and n the side
        scale = n / sqrt(a)
        value, slope = log_normal_cdf((y - eta) * scale)
        return value, -1.0 * slope * scale, -0.5 * slope * (y - eta) * scale / a, zero
    if kind == CENSORING_INTERVALS:  # an event within an interval whose cumulative hazard is exp(eta)
        value, slope = log_of_complement(exp(eta))
        return value, slope * exp(eta), zero, zero
    return splat(math.nan), splat(math.nan), zero, zero


@routine
def density_level(kind: int, y: Pack, n: Pack, a: Pack, b: Pack) -> Terms:
    zero = splat(0.0)
    if kind == BINOMIAL:
        return log_gamma(n + 1.0)[0] - log_gamma(y + 1.0)[0] - log_gamma(n - y + 1.0)[0], zero, zero, zero
    if kind == POISSON:
        return -1.0 * log_gamma(y + 1.0)[0], zero, zero, zero
    if kind == ORDINAL:
        value, slope = log_of_complement(b - a)
        return value, zero, -1.0 * slope, slope
    size = exp(a)
    g_size, d_size = log_gamma(size)
    if kind == NEGBINOMIAL:
        g_sum, d_sum = log_gamma(y + size)
        return g_sum - g_size - log_gamma(y + 1.0)[0], zero, size * (d_sum - d_size), zero
    if kind == GAMMA:
        return size * (a + log(y)) - log(y) - g_size, zero, size * (a + log(y) + 1.0 - d_size), zero
    if kind == BETA:
        return g_size - log(y * (1.0 - y)), zero, size * d_size, zero
    return zero, zero, zero, zero
