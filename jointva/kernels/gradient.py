"""The kernel for each subject's log-likelihood or bound, and its gradient."""

import math

from .arguments import Integers1, Scratch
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
    posterior_root,
    times_transposed,
    transposed,
)
from .markers import add_marker_score, marker_statistics
from .quadrature import integrate_excess
from .records import Families, Hazards, Output, PackedVisits, Parameters, Rule, SubjectStates
from .terms import add_levels


@routine
def _starting_site(arena: Arena, stored: Matrix, m: Vector) -> Matrix:
    """Returns a stored site, which is written around x = 0, as one around x = m."""
    site = new_matrix(arena, len(stored), len(m))
    assign(as_vector(site), as_vector(stored))
    add_scaled(site[0], splat(-1.0), apply(arena, stored[1 : len(stored)], m))
    return site


@routine
def _store_site(stored: Matrix, gaussian: Gaussian) -> None:
    """Stores the site after one more full step, written around x = 0, for the next evaluation to start from."""
    for k in range(len(gaussian.mean)):
        assign(stored[k + 1], gaussian.curvature[k])
        add_scaled(stored[k + 1], splat(1.0), gaussian.excess_curvature[k])
        stored[0, k] = gaussian.slope[k] + gaussian.excess_slope[k] + dot(stored[k + 1], gaussian.mean)


@routine
def _integral_derivatives(arena: Arena, gaussian: Gaussian) -> tuple[Vector, Matrix]:
    """Returns nu and Omega: those of the site, plus the excess seen through Z = I - W Gamma.

    Where V is singular the bound is blind to the site, and the excess carries the whole derivative.
    """
    z = identity(arena, len(gaussian.mean))
    add_scaled(as_vector(z), splat(-1.0), as_vector(times_transposed(arena, gaussian.curvature, gaussian.covariance)))
    nu = apply(arena, z, gaussian.excess_slope)
    add_scaled(nu, splat(1.0), gaussian.slope)
    omega = times_transposed(arena, z, gaussian.curvature)
    add_symmetric(omega, 1.0, times_transposed(arena, z, gaussian.excess_curvature), z)
    return nu, omega


@routine
def _posterior_moments(
    arena: Arena, c_t: Matrix, information: Matrix, b: Vector, root: Matrix, nu: Vector, omega: Matrix
) -> tuple[Matrix, Matrix]:
    """Returns the rows lambda, g, Lambda and P as (2 d + 2, d); and S C Omega. S = root root', and ``c_t`` is C'."""
    d = len(b)
    moments = new_matrix(arena, 2 * d + 2, d)
    mean = moments[0]
    g = moments[1]
    covariance = moments[2 : d + 2]
    p = moments[d + 2 : 2 * d + 2]
    s = gram(arena, root)
    s_c = times_transposed(arena, s, c_t)
    s_c_omega = times_transposed(arena, s_c, omega)

    # lambda = S (b + C nu), and g = b + C nu - A lambda
    assign(g, apply_transposed(arena, c_t, nu))
    add_scaled(g, splat(1.0), b)
    assign(mean, apply(arena, s, g))
    add_scaled(g, splat(-1.0), apply(arena, information, mean))

    # Lambda = S - S C Omega C'S
    assign(as_vector(covariance), as_vector(s))
    add_symmetric(covariance, -1.0, s_c_omega, s_c)

    # P = A - ASA + J Omega J', for J = (I - AS) C
    j = transposed(arena, c_t)
    add_scaled(as_vector(j), splat(-1.0), as_vector(times_transposed(arena, information, transposed(arena, s_c))))
    assign(as_vector(p), as_vector(information))
    add_symmetric(p, -1.0, times_transposed(arena, information, s), information)
    add_symmetric(p, 1.0, times_transposed(arena, j, omega), j)

    return moments, s_c_omega


@routine
def set_association_score(
    arena: Arena, score: Vector, theta: Parameters, nu: Vector, mean: Vector, correction: Matrix
) -> None:
    """Sets the derivatives in alpha by the chain rule, given that the derivative in C is mean nu' - correction."""
    by_c_t = new_matrix(arena, len(nu), len(mean))
    for k in range(len(nu)):
        for i in range(len(mean)):
            by_c_t[k, i] = nu[k] * mean[i] - correction[i, k]
    alpha_start = theta.offsets[1]
    for association in range(len(theta.loadings)):
        score[alpha_start + association] = dot(as_vector(theta.loadings[association]), as_vector(by_c_t))


@routine
def _set_psi_score(score: Vector, theta: Parameters, g: Vector, p: Matrix) -> None:
    """Sets the derivatives in the free entries of Psi, from (g g' - P) / 2. One off the diagonal counts twice."""
    psi_start = theta.offsets[2]
    for entry in range(len(theta.psi_pairs)):
        i = theta.psi_pairs[entry, 0]
        j = theta.psi_pairs[entry, 1]
        score[psi_start + entry] = (0.5 if i == j else 1.0) * (g[i] * g[j] - p[i, j])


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
    tickets: Integers1,
    scratch: Scratch,
) -> None:
    """Adds the values and gradients of the groups from ``first`` up to ``last`` into the chunks of the output.

    Threads claim chunks by ticket. Each chunk has fixed groups, so the number of threads cannot change a sum.
    """
    visits = blocks(visit_arrays)
    hazards = blocks(hazard_arrays)
    families = blocks(family_arrays)
    theta = blocks(parameters)
    rule = blocks(rule_arrays)
    subjects = blocks(subject_arrays)
    output = blocks(output_arrays)
    arena = numbers(scratch)

    d = len(theta.root)
    n_chunks = len(output.sums)
    gamma_start = theta.offsets[3]
    n_scores = theta.offsets[4]
    prior_root = transposed(arena, theta.root)
    mark = arena[0]
    for _ in range(n_chunks):
        chunk = take_ticket(numbers(tickets))
        if chunk >= n_chunks:
            break
        chunk_start = first + (last - first) * chunk // n_chunks
        chunk_end = first + (last - first) * (chunk + 1) // n_chunks
        for group in range(chunk_start, chunk_end):
            arena[0] = mark

            # The Gaussian markers leave O ~ N(mu, S), and so x ~ N(m, V).
            information, b, deviance = marker_statistics(arena, visits, group, theta)
            root, log_determinant = posterior_root(arena, prior_root, theta.root, information)
            whitened_b = apply_transposed(arena, root, b)
            value = -0.5 * (deviance + log_determinant - dot(whitened_b, whitened_b))
            x_root = times_transposed(arena, theta.c_transposed, transposed(arena, root))
            m = apply(arena, x_root, whitened_b)
            v = gram(arena, x_root)

            # The integral over x is the bound, plus what quadrature adds if the rule has grids.
            predictor = fixed_predictor(arena, hazards, group, theta.gamma)
            start = _starting_site(arena, subjects.sites_in[group], m)
            gaussian, failure = fit_gaussian(arena, hazards, families, group, predictor, m, v, start, tolerance)
            _store_site(subjects.sites_out[group], gaussian)
            value += gaussian.bound + dot(theta.gamma, hazards.observed_z[group]) + failure
            if len(rule.grids) > 0:
                value += integrate_excess(arena, hazards, families, group, predictor, gaussian, rule)

            # The derivatives follow from the random effects' conditional moments.
            nu, omega = _integral_derivatives(arena, gaussian)
            moments, s_c_omega = _posterior_moments(arena, theta.c_transposed, information, b, root, nu, omega)
            score = zero_vector(arena, n_scores)
            add_marker_score(arena, score, visits, group, theta, moments[0], moments[2 : d + 2])
            set_association_score(arena, score, theta, nu, moments[0], s_c_omega)
            _set_psi_score(score, theta, moments[1], moments[d + 2 : 2 * d + 2])
            set_hazard_score(score[gamma_start:n_scores], hazards, group, gaussian.mass)
            value += add_levels(score, hazards, families, group, gaussian.mass)

            # A lane without weight adds nothing, even if its numbers are NaN.
            weight = subjects.weights[group]
            sums = output.sums[chunk]
            sums[0] += where(weight, weight * value, 0.0)
            for position in range(n_scores):
                sums[1 + position] += where(weight, weight * score[position], 0.0)
            if len(output.moments) > 0:
                assign(as_vector(output.moments[group - first]), as_vector(moments))
            elif math.isnan(lane_sum(sums[0])):  # the point is outside the domain, whatever the other subjects say
                break
