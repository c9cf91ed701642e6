"""Each family's log density of y, in the linear predictor eta and the family's own parameters a and b.

It comes in two parts, each with its derivatives: the terms with eta, which are integrated, and the level without it.

A family's plain kind has its default link built in. Under another link the kind also holds that link's code (see
`density_kind` in records.py), and the terms come from the link's `log_tails`.
"""

import math
from typing import NamedTuple

from .compiling import inlined_routine, routine
from .lanes import Pack, exp, lane_sum, log, splat, sqrt, where
from .links import log_tails
from .records import BETA, BINOMIAL, CENSORED, CENSORING_INTERVALS, GAMMA, LINK_STRIDE, NEGBINOMIAL, ORDINAL, POISSON
from .special import log_gamma, log_of_complement, log_rising, normal_tails, softplus

# The first and last categories of an ordinal marker each have an infinite threshold, for which this stands in. It must
# lie beyond any linear predictor, even one that separation drives off, or it would make a maximum where there is none.
FAR_THRESHOLD = 1e30


class Terms(NamedTuple):
    """A part of a log density, and its derivatives."""

    value: Pack
    by_eta: Pack
    by_a: Pack
    by_b: Pack


@inlined_routine
def _beta_terms(y: Pack, a: Pack, p: Pack, q: Pack, rise_of_log_p: Pack, fall_of_log_q: Pack) -> Terms:
    """Returns the beta family's terms for a = log(precision), the mean p, q = 1 - p, and their logarithms' slopes."""
    shape1 = exp(a) * p
    shape2 = exp(a) * q
    log_gamma1, digamma1 = log_gamma(shape1)
    log_gamma2, digamma2 = log_gamma(shape2)
    log_y = log(y)
    log_rest = log(1.0 - y)
    by_log_shape1 = shape1 * (log_y - digamma1)
    by_log_shape2 = shape2 * (log_rest - digamma2)
    value = shape1 * log_y + shape2 * log_rest - log_gamma1 - log_gamma2
    slope = by_log_shape1 * rise_of_log_p - by_log_shape2 * fall_of_log_q
    return Terms(value, slope, by_log_shape1 + by_log_shape2, splat(0.0))


@routine
def _ordinal_under_link(link: int, y: Pack, eta: Pack, a: Pack, b: Pack) -> Terms:
    """Returns log(F(b - eta) - F(a - eta)), for the thresholds a and b on either side of the category y.

    The difference is also one of upper tails, and whichever tails are smaller lose fewer digits. For the larger of
    these two, T, and the smaller, t, the value is log T + log(1 - exp(-gap)), where the gap is log T - log t.

    A stand-in for an infinite threshold is ignored, since a heavy tail would still have some probability beyond it.
    """
    at_a = log_tails(link, a - eta)
    at_b = log_tails(link, b - eta)
    is_first = y < 0.5
    is_first_or_last = b - a > 0.5 * FAR_THRESHOLD
    uses_lower = where(is_first_or_last, is_first, at_b.lower < at_a.upper)

    log_larger = where(uses_lower, at_b.lower, at_a.upper)
    gap = log_larger - where(uses_lower, at_a.lower, at_b.upper)
    correction, by_gap = log_of_complement(gap)
    larger_suffices = where(is_first_or_last, 1.0, gap > 250.0)  # the exponential saturates
    value = log_larger + where(larger_suffices, 0.0, correction)

    by_larger = where(uses_lower, at_b.lower_slope, at_a.upper_slope) * where(larger_suffices, 1.0, 1.0 + by_gap)
    by_smaller = where(larger_suffices, 0.0, -1.0 * by_gap * where(uses_lower, at_a.lower_slope, at_b.upper_slope))
    by_a = where(uses_lower, by_smaller, by_larger)
    by_b = where(uses_lower, by_larger, by_smaller)
    return Terms(value, -1.0 * (by_a + by_b), by_a, by_b)


@routine
def _log_density_under_link(kind: int, y: Pack, n: Pack, eta: Pack, a: Pack, b: Pack) -> Terms:
    """Does the work of `log_density` for a kind that holds the code of a link."""
    zero = splat(0.0)
    link, family = divmod(kind, LINK_STRIDE)
    if family == ORDINAL:
        return _ordinal_under_link(link, y, eta, a, b)

    tails = log_tails(link, eta)
    if family == BINOMIAL:
        value = y * tails.lower + (n - y) * tails.upper
        return Terms(value, y * tails.lower_slope + (n - y) * tails.upper_slope, zero, zero)

    if family == BETA:
        return _beta_terms(y, a, exp(tails.lower), exp(tails.upper), tails.lower_slope, -1.0 * tails.upper_slope)

    return Terms(splat(math.nan), splat(math.nan), zero, zero)


@routine
def log_density(kind: int, y: Pack, n: Pack, eta: Pack, a: Pack, b: Pack) -> Terms:
    """Returns the terms of a log density that depend on eta. Below, p is a probability and q is 1 - p."""
    zero = splat(0.0)
    if kind == BINOMIAL:
        minus_log_q, p, minus_log_p, q = softplus(eta)
        return Terms((y - n) * minus_log_q - y * minus_log_p, y * q - (n - y) * p, zero, zero)

    if kind == POISSON:
        mean = exp(eta)
        return Terms(y * eta - mean, y - mean, zero, zero)

    if kind == NEGBINOMIAL:  # a = log(theta), and p = mean / (mean + theta)
        size = exp(a)
        minus_log_q, p, minus_log_p, q = softplus(eta - a)
        slope = y * q - size * p
        return Terms(-1.0 * (y * minus_log_p + size * minus_log_q), slope, -1.0 * (slope + size * minus_log_q), zero)

    if kind == GAMMA:  # a = log(shape)
        shape = exp(a)
        ratio = y * exp(-1.0 * eta)
        value = -1.0 * shape * (eta + ratio)
        return Terms(value, shape * (ratio - 1.0), value, zero)

    if kind == BETA:
        _, p, _, q = softplus(eta)
        return _beta_terms(y, a, p, q, q, p)

    if kind == ORDINAL:  # a and b are the thresholds on either side
        # For the logit alone, the probability factorises as P(Y >= y) P(Y <= y) (1 - exp(a - b)).
        # The last factor is the level.
        minus_log_at_least, p_below, _, _ = softplus(a - eta)
        minus_log_at_most, p_above, _, _ = softplus(eta - b)
        return Terms(-1.0 * (minus_log_at_least + minus_log_at_most), p_below - p_above, -1.0 * p_below, p_above)

    if kind == CENSORED:  # a is the error variance, and the sign of n says on which side of y the value lies
        scale = n / sqrt(a)
        value, slope, _, _ = normal_tails((y - eta) * scale)
        return Terms(value, -1.0 * slope * scale, -0.5 * slope * (y - eta) * scale / a, zero)

    if kind == CENSORING_INTERVALS:  # an event within an interval whose cumulative hazard is exp(eta)
        value, slope = log_of_complement(exp(eta))
        return Terms(value, slope * exp(eta), zero, zero)

    return _log_density_under_link(kind, y, n, eta, a, b)


@routine
def density_level(kind: int, y: Pack, n: Pack, a: Pack, b: Pack) -> Terms:
    """Returns the terms of a log density that do not depend on eta, which are zero for a kind without a branch."""
    zero = splat(0.0)
    family = kind % LINK_STRIDE
    if family == BINOMIAL:
        if lane_sum(y * (n - y)) == 0.0:  # as for all binary responses
            return Terms(zero, zero, zero, zero)
        log_choices = log_gamma(n + 1.0)[0] - log_gamma(y + 1.0)[0] - log_gamma(n - y + 1.0)[0]
        return Terms(log_choices, zero, zero, zero)

    if family == POISSON:
        return Terms(-1.0 * log_gamma(y + 1.0)[0], zero, zero, zero)

    if kind == ORDINAL:  # under another link, `log_density` has the whole probability
        value, slope = log_of_complement(b - a)
        return Terms(value, zero, -1.0 * slope, slope)

    size = exp(a)  # theta, the shape or the precision
    if family == NEGBINOMIAL:  # theta runs off to infinity if the counts are no more spread than Poisson's
        value, slope = log_rising(size, y)
        return Terms(value - log_gamma(y + 1.0)[0], zero, size * slope, zero)

    log_gamma_size, digamma_size = log_gamma(size)
    if family == GAMMA:
        value = size * (a + log(y)) - log(y) - log_gamma_size
        return Terms(value, zero, size * (a + log(y) + 1.0 - digamma_size), zero)

    if family == BETA:
        return Terms(log_gamma_size - log(y * (1.0 - y)), zero, size * digamma_size, zero)

    return Terms(zero, zero, zero, zero)
