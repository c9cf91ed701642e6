"""The mean of a log density when its linear predictor eta is normal, which is a measurement's term in the bound.

A trapezoid rule gives it for any kind of densities.py, so a new family needs nothing here. Some have a quicker way.

The derivatives are those of the rule's sum, and not of the integral. So the bound's fixed point maximises exactly the
value that is reported, and its Hessian is that value's too.
"""

from typing import NamedTuple

from .blocks import Matrix
from .compiling import inlined_routine, routine
from .densities import log_density
from .lanes import Pack, at_least, exp, lane_sum, log, magnitude, splat, sqrt, where
from .records import BINOMIAL, GAMMA, NEGBINOMIAL, ORDINAL, POISSON

_LEAST_VARIANCE = 1e-8  # of a linear predictor; below it, a density's mean is extrapolated linearly
_WIDEST_PAIR = 250.0  # the distance from eta to a node beyond which the exponential could saturate
_ETA_STEP = 1e-5  # for central differences


class Mean(NamedTuple):
    """The mean of the terms of a log density that depend on eta, and its derivatives."""

    value: Pack
    by_eta: Pack  # in the mean of eta
    curvature: Pack  # minus the derivative in half the variance of eta, and so minus the mean second derivative
    by_a: Pack
    by_b: Pack
    outer_slope: Pack  # the mean of z^2 times the slope, for z the standardised eta; `mean_bends` needs it


class _SoftplusMean(NamedTuple):
    """The means of what `softplus` returns, for p = expit(x) and q = 1 - p; and two more, for z the standardised x."""

    minus_log_q: Pack
    p: Pack
    minus_log_p: Pack
    q: Pack
    bend: Pack  # of z p / sd, which stands for p q
    outer_p: Pack  # of (z^2 - 1) p


@inlined_routine
def _softplus_mean(x: Pack, sd: Pack, rule: Matrix) -> _SoftplusMean:
    """Returns the rule's means for the logistic function around x, with one logarithm for each mirrored pair of nodes.

    They are found at -|x|, where nothing cancels. With e = exp(-|x|) and r = exp(sd z), a pair's two values of
    1 + exp(.) have the product 1 + e r + e / r + e^2. The nodes are equally spaced, so each r follows from the last.
    """
    first = len(rule) // 2
    e = exp(-1.0 * magnitude(x))
    r = exp(sd * rule[first, 0])
    above = e * r
    below = e / r
    growth = r * r
    decay = 1.0 / growth
    logarithms = smaller = by_sd = outer = splat(0.0)
    for point in range(first, len(rule)):
        z = rule[point, 0]
        weight = rule[point, 1]
        excess = above + below + e * e
        product = 1.0 + excess
        share = weight / product
        logarithms += weight * log(product) - share * ((product - 1.0) - excess)  # makes up for the sum's rounding
        both = share * (excess + e * e)
        smaller += both
        by_sd += z * share * (above - below)
        outer += z * z * both
        above *= growth
        below *= decay

    is_positive = x > 0.0
    return _SoftplusMean(
        at_least(x, 0.0) + logarithms,
        where(is_positive, 1.0 - smaller, smaller),
        at_least(-1.0 * x, 0.0) + logarithms,
        where(is_positive, smaller, 1.0 - smaller),
        by_sd / sd,
        where(is_positive, smaller - outer, outer - smaller),
    )


@routine
def _logistic_mean(kind: int, y: Pack, n: Pack, a: Pack, b: Pack, eta: Pack, sd: Pack, rule: Matrix) -> Mean:
    """Returns the mean for the three kinds whose terms in `log_density` are linear in those of `softplus`."""
    zero = splat(0.0)
    if kind == ORDINAL:
        below = _softplus_mean(a - eta, sd, rule)
        above = _softplus_mean(eta - b, sd, rule)
        value = -1.0 * (below.minus_log_q + above.minus_log_q)
        slope = below.p - above.p
        outer_slope = slope + below.outer_p - above.outer_p
        return Mean(value, slope, below.bend + above.bend, -1.0 * below.p, above.p, outer_slope)

    # A negative binomial count is y successes with theta failures, at the log odds eta - log(theta).
    failures = n - y if kind == BINOMIAL else exp(a)
    mean = _softplus_mean(eta if kind == BINOMIAL else eta - a, sd, rule)
    value = -1.0 * (y * mean.minus_log_p + failures * mean.minus_log_q)
    slope = y * mean.q - failures * mean.p
    by_a = zero if kind == BINOMIAL else -1.0 * (slope + failures * mean.minus_log_q)
    return Mean(value, slope, (y + failures) * mean.bend, by_a, zero, slope - (y + failures) * mean.outer_p)


@routine
def _mean_by_rule(kind: int, y: Pack, n: Pack, a: Pack, b: Pack, eta: Pack, sd: Pack, rule: Matrix) -> Mean:
    """Returns the mean for any kind, from its log density at each of the rule's nodes."""
    value = by_eta = by_sd = by_a = by_b = outer_slope = splat(0.0)
    for point in range(len(rule)):
        z = rule[point, 0]
        weight = rule[point, 1]
        terms = log_density(kind, y, n, eta + sd * z, a, b)
        value += weight * terms.value
        by_eta += weight * terms.by_eta
        by_sd += weight * z * terms.by_eta
        outer_slope += weight * z * z * terms.by_eta
        by_a += weight * terms.by_a
        by_b += weight * terms.by_b
    return Mean(value, by_eta, -1.0 * by_sd / sd, by_a, by_b, outer_slope)


@routine
def density_mean(kind: int, y: Pack, n: Pack, a: Pack, b: Pack, eta: Pack, variance: Pack, rule: Matrix) -> Mean:
    """Returns a density's terms averaged over a normal linear predictor. The rule is one of those in `Families`."""
    zero = splat(0.0)
    floored_variance = at_least(variance, _LEAST_VARIANCE)
    if kind == POISSON:
        count = exp(eta + 0.5 * variance)
        return Mean(y * eta - count, y - count, count, zero, zero, y - count * (1.0 + floored_variance))

    if kind == GAMMA:
        shape = exp(a)
        ratio = shape * y * exp(0.5 * variance - eta)
        value = -1.0 * (shape * eta + ratio)
        return Mean(value, ratio - shape, ratio, value, zero, ratio * (1.0 + floored_variance) - shape)

    sd = sqrt(floored_variance)
    is_logistic = kind in (BINOMIAL, NEGBINOMIAL, ORDINAL)
    if is_logistic and lane_sum(sd * rule[len(rule) - 1, 0] > _WIDEST_PAIR) == 0.0:
        mean = _logistic_mean(kind, y, n, a, b, eta, sd, rule)
    else:
        mean = _mean_by_rule(kind, y, n, a, b, eta, sd, rule)
    value = mean.value - 0.5 * (variance - floored_variance) * mean.curvature
    return Mean(value, mean.by_eta, mean.curvature, mean.by_a, mean.by_b, mean.outer_slope)


@routine
def mean_bends(
    kind: int, y: Pack, n: Pack, a: Pack, b: Pack, eta: Pack, variance: Pack, rule: Matrix
) -> tuple[Pack, Pack, Pack]:
    """Returns minus the second derivatives of `density_mean`: in eta, in eta and half the variance, and in the latter.

    They are central differences of the first derivatives, good to about ten digits, so no family has to supply them.
    The rule's second derivative in the standard deviation is the derivative of ``outer_slope`` in eta.
    """
    above = density_mean(kind, y, n, a, b, eta + _ETA_STEP, variance, rule)
    below = density_mean(kind, y, n, a, b, eta - _ETA_STEP, variance, rule)
    scale = 0.5 / _ETA_STEP
    in_sd = scale * (below.outer_slope - above.outer_slope)
    in_spread = (in_sd - 0.5 * (above.curvature + below.curvature)) / at_least(variance, _LEAST_VARIANCE)
    return scale * (below.by_eta - above.by_eta), scale * (above.curvature - below.curvature), in_spread
