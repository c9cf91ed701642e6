"""A subject's integral where residual standard deviations have a formula. sigma_visits.py has the symbols.

Given z, and so omega, the markers are Gaussian again and conditional.py applies. The integral over z is by adaptive
Gauss-Hermite quadrature. Each of its points has a site of its own. One more site, the first, serves to place them.
"""

import math

from .blocks import Arena, Matrix, Vector, as_matrix, as_vector, new_matrix, new_vector, zero_matrix, zero_vector
from .compiling import routine
from .conditional import MarkerTerms, integrate_effects
from .lanes import LANES, Pack, at_least, at_most, exp, lane_sum, log, splat, where
from .linalg import (
    add_scaled,
    add_symmetric,
    apply,
    apply_transposed,
    assign,
    cholesky,
    dot,
    identity,
    posterior_root,
    set_scaled,
    times_transposed,
    transposed,
)
from .records import Families, Hazards, PackedVisits, Parameters, Rule, SubjectStates
from .sigma_visits import LEAST_OMEGA, Sigmas, VisitSums, add_visit_score, pair_of, visit_sums

_LOWEST = -1e300  # a log weight
_LEAST_KEPT = 0.12  # the share of the last covariance in the next
_AT_LEAST_OMEGA = math.exp(-LEAST_OMEGA - 1e-9)  # a factor t_c from which the derivative in omega is zero
_MAX_STEPS = 50
_SETTLED = 0.04  # a squared change in the points, in standard deviations, after which they are left
_ROUGH_TOLERANCE = 1e-4  # the loosest to which the site of a point with little weight is solved for


@routine
def _pair_factors(arena: Arena, omega: Vector) -> Vector:
    """Returns t_c t_c' for each pair of classes."""
    n_classes = 1 + len(omega)
    factors = new_vector(arena, n_classes * (n_classes + 1) // 2)
    factors[0] = 1.0
    for c in range(1, n_classes):
        factors[pair_of(c, 0)] = exp(-1.0 * omega[c - 1])
        for other in range(1, c + 1):
            factors[pair_of(c, other)] = factors[pair_of(c, 0)] * factors[pair_of(other, 0)]
    return factors


@routine
def _markers_given(arena: Arena, sums: VisitSums, sigmas: Sigmas, z: Vector) -> tuple[MarkerTerms, Vector]:
    """Returns the markers' terms at z, which include its prior density without the constant; and `_pair_factors`."""
    d = len(sigmas.shift)
    omega = apply(arena, sigmas.root, z)
    for c in range(len(omega)):
        omega[c] = at_least(omega[c], LEAST_OMEGA)
    factors = _pair_factors(arena, omega)
    statistics = apply_transposed(arena, sums.statistics, factors)
    b = statistics[1 : 1 + d]
    information = as_matrix(statistics[1 + d : len(statistics)], d, d)

    prior_mean = apply(arena, sigmas.shift, z)
    deviance = sums.constant + 2.0 * dot(omega, sums.counts[1 : len(sums.counts)]) + dot(z, z)
    deviance += statistics[0] - dot(b, prior_mean)
    add_scaled(b, splat(-1.0), apply(arena, information, prior_mean))
    return MarkerTerms(information, b, deviance - dot(b, prior_mean), prior_mean), factors


@routine
def _point_at(arena: Arena, centre: Vector, axes: Matrix, coordinates: Vector) -> Vector:
    """Returns the z that has these coordinates along the columns of ``axes``."""
    z = apply(arena, axes, coordinates)
    add_scaled(z, splat(1.0), centre)
    return z


@routine
def _log_posterior(arena: Arena, sums: VisitSums, sigmas: Sigmas, theta: Parameters, z: Vector) -> Pack:
    """Returns the log density of z given the Gaussian terms, but for a constant."""
    markers, _ = _markers_given(arena, sums, sigmas, z)
    root, log_determinant = posterior_root(arena, transposed(arena, theta.root), theta.root, markers.information)
    whitened_b = apply_transposed(arena, root, markers.b)
    return -0.5 * (markers.deviance + log_determinant - dot(whitened_b, whitened_b))


@routine
def _add_point(sums: Vector, largest: Pack, log_weight: Pack, terms: Vector) -> Pack:
    """Adds a point's weighted terms to sums that are relative to the largest weight so far, and returns the new one."""
    set_scaled(sums, exp(at_most(largest - log_weight, 0.0)), sums)
    add_scaled(sums, exp(at_most(log_weight - largest, 0.0)), terms)
    return at_least(log_weight, largest)


@routine
def _posterior_moments(
    arena: Arena, sums: VisitSums, sigmas: Sigmas, theta: Parameters, centre: Vector, axes: Matrix
) -> Matrix:
    """Returns the mean of (1, c)(1, c)' given the Gaussian terms, for the coordinates c of z along the axes."""
    size = 1 + len(centre)
    moments = zero_matrix(arena, size, size)
    products = new_matrix(arena, size, size)
    largest = splat(_LOWEST)
    mark = arena[0]
    for point in range(len(sigmas.placing_nodes)):
        node = sigmas.placing_nodes[point]
        coordinates = node[1:size]
        products[0, 0] = 1.0
        assign(products[0][1:size], coordinates)
        for i in range(1, size):
            set_scaled(products[i], node[i], products[0])
        log_weight = node[0] + 0.5 * dot(coordinates, coordinates)
        log_weight += _log_posterior(arena, sums, sigmas, theta, _point_at(arena, centre, axes, coordinates))
        largest = _add_point(as_vector(moments), largest, log_weight, as_vector(products))
        arena[0] = mark
    set_scaled(as_vector(moments), 1.0 / moments[0, 0], as_vector(moments))
    return moments


@routine
def _place_points(
    arena: Arena, sums: VisitSums, sigmas: Sigmas, theta: Parameters, centre: Vector, axes: Matrix
) -> None:
    """Moves the centre and the triangular axes to about the mean of z and a root of its covariance.

    Matching moments is steadier than Newton's method, as an outlier can give the posterior a plateau or two modes.
    """
    r = len(centre)
    share = splat(1.0)  # of a step that is taken
    mark = arena[0]
    for _ in range(_MAX_STEPS):
        moments = _posterior_moments(arena, sums, sigmas, theta, centre, axes)
        mean = moments[0][1 : 1 + r]

        # A rule that is too wide or far off puts all weight on one point. It shrinks by steps, once it is near.
        change = dot(mean, mean)
        kept = at_most(_LEAST_KEPT * at_least(change, 1.0), 1.0)
        covariance = new_matrix(arena, r, r)
        for i in range(r):
            for j in range(r):
                covariance[i, j] = (1.0 - kept) * (moments[1 + i, 1 + j] - mean[i] * mean[j])
            covariance[i, i] += kept
        root = cholesky(arena, covariance)
        step = apply(arena, axes, mean)
        new_axes = times_transposed(arena, axes, transposed(arena, root))

        # A subject who has arrived stands still, so their result does not depend on their neighbours. One who has
        # nearly arrived takes part of a step, so that it is continuous in the parameters.
        for i in range(r):
            change += (root[i, i] - 1.0) * (root[i, i] - 1.0)
            centre[i] += where(share, share * step[i], 0.0)
            for j in range(r):
                axes[i, j] += where(share, share * (new_axes[i, j] - axes[i, j]), 0.0)
        share = where(change > _SETTLED, share * at_most(change / _SETTLED - 1.0, 1.0), 0.0)
        arena[0] = mark
        if lane_sum(share) == 0.0:
            break


@routine
def _with_site(arena: Arena, sums: VisitSums, theta: Parameters, site: Matrix) -> VisitSums:
    """Returns the sums with a site as one more Gaussian measurement, of class 0."""
    d = len(theta.root)
    statistics = new_matrix(arena, len(sums.statistics), sums.statistics.shape[1])
    assign(as_vector(statistics), as_vector(sums.statistics))
    c = transposed(arena, theta.c_transposed)
    add_scaled(statistics[0][1 : 1 + d], splat(1.0), apply(arena, c, site[0]))
    information = as_matrix(statistics[0][1 + d : 1 + d + d * d], d, d)
    add_symmetric(information, 1.0, times_transposed(arena, c, site[1 : len(site)]), c)
    return VisitSums(statistics, sums.counts, sums.constant)


@routine
def _set_point_terms(
    pair_moments: Matrix, products: Matrix, sums: VisitSums, factors: Vector, z: Vector, moments: Matrix
) -> None:
    """Sets one point's moments for each pair of classes, and its ``products``: g g' - P, above z times (g, s).

    Here s is the derivative in omega. ``moments`` has the rows lambda, g, Lambda and P.
    """
    d = moments.shape[1]
    mean = moments[0]
    g = moments[1]
    unweighted = pair_moments[0]
    unweighted[0] = 1.0
    for i in range(d):
        unweighted[1 + i] = -2.0 * mean[i]
        for j in range(d):
            unweighted[1 + d + i * d + j] = moments[2 + i, j] + mean[i] * mean[j]
            products[i, j] = g[i] * g[j] - moments[2 + d + i, j]
    for pair in range(1, len(pair_moments)):
        set_scaled(pair_moments[pair], factors[pair], unweighted)

    for c in range(1, 1 + len(z)):
        s = -1.0 * sums.counts[c]
        for other in range(1 + len(z)):
            pair = pair_of(c, other)
            s += (1.0 if other == c else 0.5) * dot(sums.statistics[pair], pair_moments[pair])
        s *= factors[pair_of(c, 0)] < _AT_LEAST_OMEGA
        set_scaled(products[d + c - 1][0:d], z[c - 1], g)
        for k in range(len(z)):
            products[d + k, d + c - 1] = z[k] * s


@routine
def _mixture_moments(arena: Arena, sigmas: Sigmas, unweighted: Vector, products: Matrix) -> Matrix:
    """Returns the rows lambda, g, Lambda and P from means over z. The derivative in Psi is -P / 2, so g is zero.

    The chain rule through the shift, the root and the conditional covariance gives the derivatives in the covariances
    of omega with O, and from those the derivatives in its own.
    """
    d = len(sigmas.shift)
    r = len(sigmas.effects)
    moments = zero_matrix(arena, 2 * d + 2, d)
    mean = moments[0]
    set_scaled(mean, splat(-0.5), unweighted[1 : 1 + d])
    p = moments[d + 2 : 2 * d + 2]
    for i in range(d):
        for j in range(d):
            moments[2 + i, j] = unweighted[1 + d + i * d + j] - mean[i] * mean[j]
            p[i, j] = -1.0 * products[i, j]

    by_covariances = zero_matrix(arena, r, d + r)  # twice the derivatives, for omega with O and then with omega
    for column in range(d + r):
        for k in range(r):
            remainder = products[d + k, column]
            for i in range(d):
                of_effect = products[i, column] if column < d else by_covariances[column - d, i]
                remainder -= sigmas.shift[i, k] * of_effect
            for c in range(r):
                by_covariances[c, column] += sigmas.inverse_root[k, c] * remainder

    for c in range(r):
        effect = sigmas.effects[c]
        for i in range(d):
            p[effect, i] -= by_covariances[c, i]
            p[i, effect] -= by_covariances[c, i]
        for other in range(r):
            symmetric = 0.5 * (by_covariances[c, d + other] + by_covariances[other, d + c])
            p[effect, sigmas.effects[other]] -= symmetric * sigmas.variance_slopes[c] if other == c else symmetric
    return moments


@routine
def integrate_with_sigmas(
    arena: Arena,
    visits: PackedVisits,
    sigmas: Sigmas,
    hazards: Hazards,
    families: Families,
    group: int,
    theta: Parameters,
    rule: Rule,
    predictor: Vector,
    subjects: SubjectStates,
    tolerance: float,
    score: Vector,
) -> tuple[Pack, Matrix]:
    """Returns the log integral, and the rows lambda, g, Lambda and P. Sets all derivatives but those in Psi."""
    d = len(theta.root)
    r = len(sigmas.effects)
    site_rows = 1 + len(theta.c_transposed)
    sums = visit_sums(arena, visits, sigmas, group, theta)
    n_pairs, n_statistics = sums.statistics.shape
    products_start = len(score) + n_pairs * n_statistics
    n_terms = products_start + (d + r) * (d + r) + 1

    # The points are placed by the markers alone, and then again with the site that is best at that centre.
    centre = zero_vector(arena, r)
    axes = identity(arena, r)
    if r > 0:
        _place_points(arena, sums, sigmas, theta, centre, axes)
    bound = Rule(rule.points, rule.log_weights, rule.columns, rule.grids[0:0])

    # A point's terms are the scores, the moments of the pairs of classes, the products, and a one.
    means = zero_vector(arena, n_terms)
    largest = splat(_LOWEST)
    mark = arena[0]
    for point in range(-1 if r > 0 else 0, len(sigmas.nodes)):
        arena[0] = mark
        is_placing = point < 0
        node = zero_vector(arena, 1 + r) if is_placing else sigmas.nodes[point]
        coordinates = node[1 : 1 + r]
        z = _point_at(arena, centre, axes, coordinates)
        markers, factors = _markers_given(arena, sums, sigmas, z)

        first_row = (point + min(r, 1)) * site_rows
        site_in = subjects.sites_in[group][first_row : first_row + site_rows]
        site_out = subjects.sites_out[group][first_row : first_row + site_rows]
        loosened = tolerance * lane_sum(exp(-1.0 * node[0])) / LANES
        terms = zero_vector(arena, n_terms)
        value, moments = integrate_effects(
            arena,
            hazards,
            families,
            group,
            theta,
            bound if is_placing else rule,
            predictor,
            markers,
            site_in,
            site_out,
            max(tolerance, min(loosened, _ROUGH_TOLERANCE)),
            terms[0 : len(score)],
        )
        if is_placing:
            _place_points(arena, _with_site(arena, sums, theta, site_out), sigmas, theta, centre, axes)
            continue

        pair_moments = as_matrix(terms[len(score) : products_start], n_pairs, n_statistics)
        products = as_matrix(terms[products_start:n_terms], d + r, d + r)
        _set_point_terms(pair_moments, products, sums, factors, z, moments)
        terms[n_terms - 1] = 1.0
        largest = _add_point(means, largest, value + node[0] + 0.5 * dot(coordinates, coordinates), terms)

    total = means[n_terms - 1]
    set_scaled(means, 1.0 / total, means)
    assign(score, means)
    pair_moments = as_matrix(means[len(score) : products_start], n_pairs, n_statistics)
    add_visit_score(arena, score, visits, sigmas, group, theta, pair_moments)
    for i in range(r):
        total *= axes[i, i]
    products = as_matrix(means[products_start:n_terms], d + r, d + r)
    return largest + log(total), _mixture_moments(arena, sigmas, pair_moments[0], products)
