"""Each subject's log-likelihood or bound, and its gradient."""

import math

import numpy as np

from .blocks import Arena, Matrix, Vector, as_vector, blocks, new_matrix, numbers, take_ticket, zero_vector
from .compiling import entry_point, routine
from .gva import Gaussian, fit_gaussian
from .hazards import fixed_predictor, set_hazard_score
from .lanes import lane_sum, splat, where
from .linalg import (
    add_scaled,
    add_symmetric,
    apply,
    apply_transposed,
    assign,
    dot,
    gram,
    identity,
    shrink,
    times_transposed,
    transposed,
)
from .markers import add_marker_score, marker_statistics
from .quadrature import integrate_excess
from .records import Families, Hazards, Output, PackedVisits, Parameters, Rule, SubjectStates
from .terms import add_levels


@routine
def _starting_site(arena: Arena, stored: Matrix, m: Vector) -> Matrix:
    site = new_matrix(arena, len(stored), len(m))
    assign(as_vector(site), as_vector(stored))
    add_scaled(site[0], splat(-1.0), apply(arena, stored[1 : len(stored)], m))
    return site


@routine
def _store_site(stored: Matrix, q: Gaussian) -> None:
    for k in range(len(q.mean)):
        assign(stored[k + 1], q.curvature[k])
        add_scaled(stored[k + 1], splat(1.0), q.excess_curvature[k])
        stored[0, k] = q.slope[k] + q.excess_slope[k] + dot(stored[k + 1], q.mean)


@routine
def _integral_derivatives(arena: Arena, q: Gaussian) -> tuple[Vector, Matrix]:
    """nu and Omega: the site's own, plus the excess seen through Z = I - W Gamma.

    Where V is singular the bound is blind to the site, and the excess carries the whole derivative.
    """
    z = identity(arena, len(q.mean))
    add_scaled(as_vector(z), splat(-1.0), as_vector(times_transposed(arena, q.curvature, q.covariance)))
    nu = apply(arena, z, q.excess_slope)
    add_scaled(nu, splat(1.0), q.slope)
    omega = times_transposed(arena, z, q.curvature)
    add_symmetric(omega, 1.0, times_transposed(arena, z, q.excess_curvature), z)
    return nu, omega


@routine
def _posterior(
    arena: Arena, links: Matrix, information: Matrix, b: Vector, root: Matrix, nu: Vector, omega: Matrix
) -> tuple[Matrix, Matrix]:
    """The rows lambda, g, Lambda and P = A - ASA + J Omega J', for S = root root'; and S C Omega."""
    d = len(b)
    moments = new_matrix(arena, 2 * d + 2, d)
    mean, g, covariance, p = moments[0], moments[1], moments[2 : d + 2], moments[d + 2 : 2 * d + 2]
    s = gram(arena, root)
    s_c = times_transposed(arena, s, links)
    s_c_omega = times_transposed(arena, s_c, omega)

    assign(g, apply_transposed(arena, links, nu))
    add_scaled(g, splat(1.0), b)
    assign(mean, apply(arena, s, g))
    add_scaled(g, splat(-1.0), apply(arena, information, mean))
    assign(as_vector(covariance), as_vector(s))
    add_symmetric(covariance, -1.0, s_c_omega, s_c)

    j = transposed(arena, links)
    add_scaled(as_vector(j), splat(-1.0), as_vector(times_transposed(arena, information, transposed(arena, s_c))))
    assign(as_vector(p), as_vector(information))
    add_symmetric(p, -1.0, times_transposed(arena, information, s), information)
    add_symmetric(p, 1.0, times_transposed(arena, j, omega), j)

    return moments, s_c_omega


@routine
def set_link_score(arena: Arena, score: Vector, theta: Parameters, nu: Vector, mean: Vector, bend: Matrix) -> None:
    """The derivatives in alpha, where that in C is mean nu' - bend."""
    by_links = new_matrix(arena, len(nu), len(mean))
    for k in range(len(nu)):
        for i in range(len(mean)):
            by_links[k, i] = nu[k] * mean[i] - bend[i, k]
    for a in range(len(theta.loadings)):
        score[theta.offsets[1] + a] = dot(as_vector(theta.loadings[a]), as_vector(by_links))


@routine
def _set_prior_score(score: Vector, theta: Parameters, g: Vector, p: Matrix) -> None:
    for place in range(len(theta.psi_pairs)):
        i, j = theta.psi_pairs[place, 0], theta.psi_pairs[place, 1]
        score[theta.offsets[2] + place] = (0.5 if i == j else 1.0) * (g[i] * g[j] - p[i, j])


@entry_point
def evaluate_groups(
    visit_arrays: PackedVisits,
    hazard_arrays: Hazards,
    family_arrays: Families | None,
    parameters: Parameters,
    rule_arrays: Rule,
    subject_arrays: SubjectStates,
    output_arrays: Output,
    first: int,
    last: int,
    tolerance: float,
    tickets: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Adds groups ``first`` to ``last`` into the chunks of the output. Threads claim chunks by ticket."""
    visits, hazards, theta, rule = blocks(visit_arrays), blocks(hazard_arrays), blocks(parameters), blocks(rule_arrays)
    subjects, output, arena = blocks(subject_arrays), blocks(output_arrays), numbers(scratch)
    families = blocks(family_arrays)
    d, n_chunks, n_scores = len(theta.root), len(output.sums), theta.offsets[4]
    prior_root = transposed(arena, theta.root)
    mark = arena[0]
    for _ in range(n_chunks):
        chunk = take_ticket(numbers(tickets))
        if chunk >= n_chunks:
            break
        begin, end = (last - first) * chunk // n_chunks, (last - first) * (chunk + 1) // n_chunks
        for group in range(first + begin, first + end):
            arena[0] = mark
            # The markers leave O ~ N(mu, S), and so x ~ N(m, V).
            information, b, deviance = marker_statistics(arena, visits, group, theta)
            root, log_determinant = shrink(arena, prior_root, theta.root, information)
            whitened_b = apply_transposed(arena, root, b)
            value = -0.5 * (deviance + log_determinant - dot(whitened_b, whitened_b))
            x_root = times_transposed(arena, theta.links, transposed(arena, root))
            m, v = apply(arena, x_root, whitened_b), gram(arena, x_root)

            predictor = fixed_predictor(arena, hazards, group, theta.gamma)
            start = _starting_site(arena, subjects.sites_in[group], m)
            q, failure = fit_gaussian(arena, hazards, families, group, predictor, m, v, start, tolerance)
            _store_site(subjects.sites_out[group], q)
            value += q.bound + dot(theta.gamma, hazards.observed_z[group]) + failure
            if len(rule.grids) > 0:
                value += integrate_excess(arena, hazards, families, group, predictor, q, rule)

            nu, omega = _integral_derivatives(arena, q)
            moments, s_c_omega = _posterior(arena, theta.links, information, b, root, nu, omega)
            score = zero_vector(arena, n_scores)
            add_marker_score(arena, score, visits, group, theta, moments[0], moments[2 : d + 2])
            set_link_score(arena, score, theta, nu, moments[0], s_c_omega)
            _set_prior_score(score, theta, moments[1], moments[d + 2 : 2 * d + 2])
            set_hazard_score(score[theta.offsets[3] : n_scores], hazards, group, q.mass)
            value += add_levels(score, hazards, families, group, q.mass)

            weight, sums = subjects.weights[group], output.sums[chunk]
            sums[0] += where(weight, weight * value, 0.0)
            for place in range(n_scores):
                sums[1 + place] += where(weight, weight * score[place], 0.0)
            if len(output.moments) > 0:
                assign(as_vector(output.moments[group - first]), as_vector(moments))
            elif math.isnan(lane_sum(sums[0])):  # the point is outside the domain, whatever the other subjects say
                break
