"""The best Gaussian approximation to N(x; m, V) exp f(x), which gives the variational bound.

It is N(m, V) times a site, exp(a'(x - m) - (x - m)'W(x - m) / 2). A site is stored as a matrix, with a in its first row
and W in the others.
"""

import math
from typing import NamedTuple

from .blocks import Arena, Matrix, Vector, as_vector, new_matrix, new_vector, zero_matrix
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
def _residual(arena: Arena, excess_slope: Vector, excess_curvature: Matrix, covariance: Matrix) -> tuple[Pack, Pack]:
    """Returns squared distances from the fixed point in mean and in spread. Their sum is the bound's rate of gain."""
    relative = times_transposed(arena, covariance, excess_curvature)
    in_spread = 0.5 * dot(as_vector(relative), as_vector(transposed(arena, relative)))
    in_mean = dot(excess_slope, apply(arena, covariance, excess_slope))
    return in_mean, magnitude(in_spread)


@routine
def _rate_along(arena: Arena, gaussian: Gaussian, m: Vector, step: Matrix) -> Pack:
    """Returns the bound's derivative at ``gaussian``, along a step in the site."""
    curvature_step = step[1 : len(step)]
    slope_step = new_vector(arena, len(m))
    for k in range(len(m)):
        slope_step[k] = step[0, k]
        for other in range(len(m)):
            slope_step[k] -= curvature_step[k, other] * (gaussian.mean[other] - m[other])
    by_mean = dot(gaussian.excess_slope, apply(arena, gaussian.covariance, slope_step))
    relative_excess = times_transposed(arena, gaussian.covariance, gaussian.excess_curvature)
    relative_step = times_transposed(arena, curvature_step, gaussian.covariance)
    return by_mean + 0.5 * dot(as_vector(relative_excess), as_vector(relative_step))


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
    """Finds the best Gaussian by damped fixed-point steps from the site ``start``, which is overwritten.

    The second result is NaN in the lanes where the steps fail, and zero in the others.
    """
    size = len(m)
    root = cholesky(arena, v)
    root_t = transposed(arena, root)
    site = new_matrix(arena, size + 1, size)
    best_site = zero_matrix(arena, size + 1, size)
    best_bound = splat(-math.inf)
    step = start  # so the first site to be tried is the start
    length = splat(1.0)
    rate = splat(0.0)  # of gain along the step, at the best site
    is_defined = magnitude(total_of(m) + total_of(as_vector(v))) < math.inf
    passes_in_rounding = splat(0.0)
    passes = 0
    mark = arena[0]
    while True:
        arena[0] = mark
        assign(as_vector(site), as_vector(best_site))
        add_scaled(as_vector(site), length, as_vector(step))
        trial = _try_site(arena, hazards, families, group, predictor, m, root, root_t, site)

        in_mean, in_spread = _residual(arena, trial.excess_slope, trial.excess_curvature, trial.covariance)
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
        gain = trial.bound - best_bound
        if passes > 1:
            from_rates = 0.5 * length * (rate + _rate_along(arena, trial, m, step))
            gain = where((rate < _SHORT_STEP) * (best_bound > -math.inf), from_rates, gain)
        accepted = where(done, 1.0, (gain >= 0.0) * (residual < math.inf))

        length = _next_length(length, rate, gain, accepted)
        # W grows at most a hundredfold, since a wide start can overstate the mass by e^100.
        length = where(accepted, at_most(length, 100.0 / sqrt(in_spread)), length)
        # A finished subject stands still, so its result does not depend on its neighbours.
        length = where(done, 0.0, length)

        # An accepted site becomes the best, and its excess the next step.
        rate = where(accepted, residual, rate)
        best_bound = where(accepted, trial.bound, best_bound)
        for k in range(size):
            excess_at_m = trial.excess_slope[k]
            for other in range(size):
                excess_at_m += trial.excess_curvature[k, other] * (trial.mean[other] - m[other])
                step[k + 1, other] = where(accepted, trial.excess_curvature[k, other], step[k + 1, other])
                best_site[k + 1, other] = where(accepted, site[k + 1, other], best_site[k + 1, other])
            step[0, k] = where(accepted, excess_at_m, step[0, k])
            best_site[0, k] = where(accepted, site[0, k], best_site[0, k])
