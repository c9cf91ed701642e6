"""The best Gaussian approximation to N(x; m, V) exp f(x).

It is N(m, V) times a site, exp(a'(x - m) - (x - m)'W(x - m) / 2), stored as the rows a and W.
"""

import math
from typing import NamedTuple

from .blocks import Arena, Matrix, Vector, as_vector, new_matrix, new_vector, zero_matrix
from .compiling import routine
from .hazards import mass_gradient
from .lanes import Pack, at_least, at_most, lane_sum, magnitude, splat, sqrt, where
from .linalg import add_scaled, apply, assign, cholesky, dot, gram, shrink, times_transposed, total_of, transposed
from .records import Families, Hazards
from .terms import expected_sums

MAX_PASSES = 300
_SHORT_STEP = 1e-4  # a rate of gain below which the bound is quadratic along a step
_ROUNDING = 1e-14  # a rate of gain that large counts can keep up by rounding alone
_PASSES_IN_ROUNDING = 12  # after this many passes at such a rate, a subject is finished


class Gaussian(NamedTuple):
    bound: Pack  # F, without the observed z' gamma
    terms: Pack  # the nodes' share of it
    mean: Vector
    root: Matrix  # Gamma = root root'
    covariance: Matrix
    mass: Vector  # h_q
    slope: Vector  # the site's gradient at the mean
    curvature: Matrix  # the site's W
    excess_slope: Vector  # what f has beyond the site, on average; both are zero at the optimum
    excess_curvature: Matrix


@routine
def _site_slope(arena: Arena, site: Matrix, shift: Vector) -> Vector:
    """The site's gradient at m + shift."""
    slope = apply(arena, site[1 : len(site)], shift)
    for k in range(len(shift)):
        slope[k] = site[0, k] - slope[k]
    return slope


@routine
def _refine_shift(arena: Arena, shift: Vector, root: Matrix, root_t: Matrix, covariance: Matrix, site: Matrix) -> None:
    """A step of iterative refinement on shift = V slope. Large counts make the site steep, which costs digits."""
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
    curvature = site[1 : len(site)]
    shrunk, log_determinant = shrink(arena, root, root_t, curvature)
    covariance = gram(arena, shrunk)
    mean = apply(arena, covariance, site[0])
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
    return Gaussian(bound, terms, mean, shrunk, covariance, mass, slope, curvature, excess_slope, excess_curvature)


@routine
def _residual(arena: Arena, excess_slope: Vector, excess_curvature: Matrix, covariance: Matrix) -> tuple[Pack, Pack]:
    """Squared distances from the fixed point in mean and in spread; their sum is the bound's rate of gain."""
    relative = times_transposed(arena, covariance, excess_curvature)
    in_spread = 0.5 * dot(as_vector(relative), as_vector(transposed(arena, relative)))
    return dot(excess_slope, apply(arena, covariance, excess_slope)), magnitude(in_spread)


@routine
def _rate_along(arena: Arena, q: Gaussian, m: Vector, step: Matrix) -> Pack:
    """The bound's derivative at ``q``, along a step in the site."""
    curvature_step = step[1 : len(step)]
    slope_step = new_vector(arena, len(m))
    for k in range(len(m)):
        slope_step[k] = step[0, k]
        for other in range(len(m)):
            slope_step[k] -= curvature_step[k, other] * (q.mean[other] - m[other])
    by_mean = dot(q.excess_slope, apply(arena, q.covariance, slope_step))
    relative_excess = times_transposed(arena, q.covariance, q.excess_curvature)
    relative_step = times_transposed(arena, curvature_step, q.covariance)
    return by_mean + 0.5 * dot(as_vector(relative_excess), as_vector(relative_step))


@routine
def _next_length(length: Pack, rate: Pack, gain: Pack, accepted: Pack) -> Pack:
    """The step length at the top of the parabola through the last step. Full steps suit most subjects."""
    shortfall = length * rate - gain
    ideal = where(shortfall > 0.0, 0.5 * length * length * rate / shortfall, 1.0)
    onward = where(ideal < 0.75, at_least(ideal, 0.01), 1.0)
    return where(accepted, onward, where(ideal < 0.5 * length, at_least(ideal, 0.1 * length), 0.25 * length))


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
    """Damped fixed-point steps from the site ``start``. The second result is NaN where they fail, else zero."""
    size = len(m)
    root = cholesky(arena, v)
    root_t = transposed(arena, root)
    site, best, step = new_matrix(arena, size + 1, size), zero_matrix(arena, size + 1, size), start
    length, rate, best_bound = splat(1.0), splat(0.0), splat(-math.inf)
    defined = magnitude(total_of(m) + total_of(as_vector(v))) < math.inf
    passes_in_rounding = splat(0.0)
    mark, passes = arena[0], 0
    while True:
        arena[0] = mark
        assign(as_vector(site), as_vector(best))
        add_scaled(as_vector(site), length, as_vector(step))
        q = _try_site(arena, hazards, families, group, predictor, m, root, root_t, site)
        in_mean, in_spread = _residual(arena, q.excess_slope, q.excess_curvature, q.covariance)
        residual = where(magnitude(q.bound) < math.inf, in_mean + in_spread, math.nan)
        done = residual < tolerance
        if families is not None:  # a precise density's score in beta moves much with little of the bound to gain
            against_prior = apply(arena, root_t, q.excess_slope)
            done *= dot(against_prior, against_prior) < at_least(splat(tolerance), 1e-12)
        passes_in_rounding += residual < _ROUNDING
        done = where(passes_in_rounding >= _PASSES_IN_ROUNDING, 1.0, done)
        passes += 1
        if lane_sum(done) == lane_sum(defined) or passes == MAX_PASSES:
            return q, where(residual < 1e-7 + tolerance, 0.0, math.nan)

        # Rounding in the bound can hide a short step's gain, and with it that full steps only swing to and fro.
        # The rates at the step's two ends give that gain without a subtraction.
        gain = q.bound - best_bound
        if passes > 1:
            from_rates = 0.5 * length * (rate + _rate_along(arena, q, m, step))
            gain = where((rate < _SHORT_STEP) * (best_bound > -math.inf), from_rates, gain)
        accepted = where(done, 1.0, (gain >= 0.0) * (residual < math.inf))
        length = _next_length(length, rate, gain, accepted)
        # A finished subject stands still, so its result does not depend on its neighbours.
        # W grows at most a hundredfold, since a wide start can overstate the mass by e^100.
        length = where(done, 0.0, where(accepted, at_most(length, 100.0 / sqrt(in_spread)), length))
        rate, best_bound = where(accepted, residual, rate), where(accepted, q.bound, best_bound)
        for k in range(size):
            linear = q.excess_slope[k]
            for other in range(size):
                linear += q.excess_curvature[k, other] * (q.mean[other] - m[other])
                step[k + 1, other] = where(accepted, q.excess_curvature[k, other], step[k + 1, other])
                best[k + 1, other] = where(accepted, site[k + 1, other], best[k + 1, other])
            step[0, k] = where(accepted, linear, step[0, k])
            best[0, k] = where(accepted, site[0, k], best[0, k])
