"""The best Gaussian approximation to N(x; m, V) exp f(x), which gives the variational bound.

It is N(m, V) times a site, exp(a'(x - m) - (x - m)'W(x - m) / 2). A site is stored as a matrix, with a in its first row
and W in the others.
"""

import math
from typing import NamedTuple

from .blocks import Arena, Matrix, Vector, as_vector, new_matrix, zero_vector
from .compiling import routine
from .hazards import mass_gradient
from .lanes import Pack, at_least, at_most, lane_sum, magnitude, splat, sqrt, where
from .linalg import (
    add_scaled,
    apply,
    assign,
    cholesky,
    dot,
    gram,
    posterior_root,
    times_transposed,
    total_of,
    transposed,
)
from .records import Families, Hazards
from .terms import expected_sums

_MAX_PASSES = 300
_SHORT_STEP = 1e-4  # a rate of gain below which the bound is quadratic along a step
_NEARLY_QUADRATIC = 1.0  # a rate of gain below which the last step tells of the bound's curvature
_ROUNDING = 1e-14  # a rate of gain that large counts can keep up by rounding alone
_PASSES_IN_ROUNDING = 12  # after this many passes at such a rate, a subject is finished


class Gaussian(NamedTuple):
    """The approximation that a site gives, and how far that site is from the best."""

    bound: Pack  # on F, without the observed z' gamma
    terms: Pack  # the nodes' part of the bound
    mean: Vector  # of x
    root: Matrix  # Gamma = root root'
    covariance: Matrix  # Gamma
    mass: Vector  # h_q
    slope: Vector  # the site's gradient at the mean
    curvature: Matrix  # the site's W
    excess_slope: Vector  # the mean gradient of f less the site's, which is zero at the optimum
    excess_curvature: Matrix  # likewise for the curvature


@routine
def _site_slope(arena: Arena, site: Matrix, shift: Vector) -> Vector:
    """Returns the site's gradient at m + shift, which is a - W shift."""
    slope = apply(arena, site[1 : len(site)], shift)
    for k in range(len(shift)):
        slope[k] = site[0, k] - slope[k]
    return slope


@routine
def _refine_shift(arena: Arena, shift: Vector, root: Matrix, root_t: Matrix, covariance: Matrix, site: Matrix) -> None:
    """Takes a step of iterative refinement on shift = V slope. Large counts make the site steep, which costs digits."""
    error = apply(arena, root, apply(arena, root_t, _site_slope(arena, site, shift)))
    add_scaled(error, splat(-1.0), shift)
    add_scaled(shift, splat(1.0), error)
    add_scaled(shift, splat(-1.0), apply(arena, covariance, apply(arena, site[1 : len(site)], error)))


@routine
def _try_site(
    arena: Arena,
    hazards: Hazards,
    families: Families,
    group: int,
    predictor: Vector,
    m: Vector,
    root: Matrix,
    root_t: Matrix,
    site: Matrix,
) -> Gaussian:
    """Returns the approximation and the bound that a site gives. V = root root', and ``root_t`` is the transpose."""
    curvature = site[1 : len(site)]
    covariance_root, log_determinant = posterior_root(arena, root, root_t, curvature)
    covariance = gram(arena, covariance_root)
    mean = apply(arena, covariance, site[0])  # the shift from m, until m is added
    if families is not None:
        _refine_shift(arena, mean, root, root_t, covariance, site)
    slope = _site_slope(arena, site, mean)
    add_scaled(mean, splat(1.0), m)

    terms, mass, excess_curvature = expected_sums(arena, hazards, families, group, predictor, mean, covariance)
    distance = apply(arena, root_t, slope)
    divergence = log_determinant - dot(as_vector(curvature), as_vector(covariance)) + dot(distance, distance)
    bound = dot(mean, hazards.observed_phi[group]) + terms - 0.5 * divergence

    excess_slope = mass_gradient(arena, hazards, group, mass)
    add_scaled(excess_slope, splat(-1.0), slope)
    add_scaled(as_vector(excess_curvature), splat(-1.0), as_vector(curvature))
    return Gaussian(
        bound, terms, mean, covariance_root, covariance, mass, slope, curvature, excess_slope, excess_curvature
    )


@routine
def _residual(arena: Arena, excess_slope: Vector, relative_excess: Matrix, covariance: Matrix) -> tuple[Pack, Pack]:
    """Returns squared distances from the fixed point in mean and in spread. Their sum is the bound's rate of gain.

    ``relative_excess`` is the covariance times the excess curvature.
    """
    in_spread = 0.5 * dot(as_vector(relative_excess), as_vector(transposed(arena, relative_excess)))
    in_mean = dot(excess_slope, apply(arena, covariance, excess_slope))
    return in_mean, magnitude(in_spread)


@routine
def _ascent(arena: Arena, gaussian: Gaussian, relative_excess: Matrix, m: Vector) -> tuple[Vector, Vector]:
    """Returns the fixed-point step from ``gaussian``, and the bound's gradient there. Both are flattened sites."""
    size = len(m)
    step = new_matrix(arena, size + 1, size)
    gradient = new_matrix(arena, size + 1, size)
    for k in range(size):
        step[0, k] = gaussian.excess_slope[k]
        gradient[0, k] = dot(gaussian.excess_slope, gaussian.covariance[k])
        for other in range(size):
            shift = gaussian.mean[other] - m[other]
            step[0, k] += gaussian.excess_curvature[k, other] * shift
            step[k + 1, other] = gaussian.excess_curvature[k, other]
            gradient[k + 1, other] = 0.5 * dot(relative_excess[k], gaussian.covariance[other]) - gradient[0, k] * shift
    return as_vector(step), as_vector(gradient)


@routine
def _secant_correction(
    residual: Pack, last_residual: Pack, overlap: Pack, rate_before: Pack, rate_after: Pack
) -> tuple[Pack, Pack, Pack]:
    """Returns the multiples of the last move s and of y to add to a fixed-point step, and the rate of gain along that.

    Plain steps swing to and fro where mean and spread pull on each other, as with binary responses. This is the BFGS
    update for the last move alone, over which the fixed-point step fell by y. The rates are those along s at its two
    ends, and ``overlap`` is the present one along the last fixed-point step.
    """
    bend = rate_before - rate_after  # s'y
    rate_along_y = overlap - residual
    y_squared = last_residual - 2.0 * overlap + residual
    of_y = -1.0 * rate_after / bend
    of_move = -1.0 * (of_y * (bend + y_squared) + rate_along_y) / bend
    rate = residual + of_move * rate_after + of_y * rate_along_y
    is_sound = (last_residual < _NEARLY_QUADRATIC) * (bend > 0.0) * (rate > 0.05 * residual) * (rate < 5.0 * residual)
    return of_move, of_y, where(is_sound, rate, 0.0)


@routine
def _next_length(length: Pack, rate: Pack, gain: Pack, accepted: Pack) -> Pack:
    """Returns the step length at the top of the parabola through the last step. Full steps suit most subjects."""
    shortfall = length * rate - gain
    ideal = where(shortfall > 0.0, 0.5 * length * length * rate / shortfall, 1.0)
    if_accepted = where(ideal < 0.75, at_least(ideal, 0.01), 1.0)
    if_rejected = where(ideal < 0.5 * length, at_least(ideal, 0.1 * length), 0.25 * length)
    return where(accepted, if_accepted, if_rejected)


@routine
def fit_gaussian(
    arena: Arena,
    hazards: Hazards,
    families: Families,
    group: int,
    predictor: Vector,
    m: Vector,
    v: Matrix,
    start: Matrix,
    tolerance: float,
) -> tuple[Gaussian, Pack]:
    """Finds the best Gaussian by damped, accelerated fixed-point steps from the site ``start``, which is overwritten.

    The second result is NaN in the lanes where the steps fail, and zero in the others.
    """
    size = len(m)
    root = cholesky(arena, v)
    root_t = transposed(arena, root)
    site = new_matrix(arena, size + 1, size)
    best_site = zero_vector(arena, (size + 1) * size)
    last_plain_step = zero_vector(arena, len(best_site))  # the fixed-point step from the best site
    last_residual = splat(math.inf)  # the rate of gain along that
    best_bound = splat(-math.inf)
    step = as_vector(start)  # so the first site to be tried is the start
    length = splat(1.0)
    rate = splat(0.0)  # of gain along the step, at the best site
    is_defined = magnitude(total_of(m) + total_of(as_vector(v))) < math.inf
    passes_in_rounding = splat(0.0)
    passes = 0
    mark = arena[0]
    while True:
        arena[0] = mark
        assign(as_vector(site), best_site)
        add_scaled(as_vector(site), length, step)
        trial = _try_site(arena, hazards, families, group, predictor, m, root, root_t, site)

        relative_excess = times_transposed(arena, trial.covariance, trial.excess_curvature)
        in_mean, in_spread = _residual(arena, trial.excess_slope, relative_excess, trial.covariance)
        residual = where(magnitude(trial.bound) < math.inf, in_mean + in_spread, math.nan)
        done = residual < tolerance
        if families is not None:  # a precise density's score in beta moves much with little of the bound to gain
            against_prior = apply(arena, root_t, trial.excess_slope)
            done *= dot(against_prior, against_prior) < at_least(splat(tolerance), 1e-12)
        passes_in_rounding += residual < _ROUNDING
        done = where(passes_in_rounding >= _PASSES_IN_ROUNDING, 1.0, done)
        passes += 1
        if lane_sum(done) == lane_sum(is_defined) or passes == _MAX_PASSES:
            return trial, where(residual < 1e-7 + tolerance, 0.0, math.nan)

        # Rounding in the bound can hide a short step's gain, and with it that full steps only swing to and fro.
        # The rates at the step's two ends give that gain without a subtraction.
        plain_step, gradient = _ascent(arena, trial, relative_excess, m)
        rate_before = length * rate
        rate_after = length * dot(gradient, step)
        is_short = (rate < _SHORT_STEP) * (best_bound > -math.inf)
        gain = where(is_short, 0.5 * (rate_before + rate_after), trial.bound - best_bound)
        accepted = where(done, 1.0, (gain >= 0.0) * (residual < math.inf))

        # An accepted site becomes the best, and the next step starts there.
        overlap = dot(gradient, last_plain_step)
        of_move, of_y, corrected_rate = _secant_correction(residual, last_residual, overlap, rate_before, rate_after)
        is_corrected = accepted * (corrected_rate > 0.0) * (residual > _ROUNDING)
        for entry in range(len(step)):
            correction = of_move * length * step[entry] + of_y * (last_plain_step[entry] - plain_step[entry])
            step[entry] = where(accepted, plain_step[entry] + where(is_corrected, correction, 0.0), step[entry])
            last_plain_step[entry] = where(accepted, plain_step[entry], last_plain_step[entry])
            best_site[entry] = where(accepted, as_vector(site)[entry], best_site[entry])

        length = where(is_corrected, 1.0, _next_length(length, rate, gain, accepted))
        # W grows at most a hundredfold, since a wide start can overstate the mass by e^100.
        length = where(accepted, at_most(length, 100.0 / sqrt(in_spread)), length)
        # A finished subject stands still, so its result does not depend on its neighbours.
        length = where(done, 0.0, length)
        rate = where(is_corrected, corrected_rate, where(accepted, residual, rate))
        last_residual = where(accepted, residual, last_residual)
        best_bound = where(accepted, trial.bound, best_bound)
