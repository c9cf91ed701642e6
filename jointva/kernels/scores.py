"""The complete-data scores as functions of the random effects O, and their covariances, for hessian.py.

Every score is a sum of products of two affine functions of O. It is kept as its gradient and Hessian at lambda, seen in
two frames: one that whitens O, and one that gives the score's response to Psi.

The site's statistics are kept in the same way. They are the entries of x and their products within each block of nodes.
"""

import math
from typing import NamedTuple

from .blocks import Arena, Matrix, Table, Vector, new_matrix, zero_matrix
from .compiling import routine
from .lanes import Pack, splat
from .linalg import add_scaled, add_symmetric, apply, assign, dot, gram, posterior_root, times_transposed, transposed
from .markers import INDEX, MARKER, Run, marker_statistics
from .products import add_product, product
from .records import PackedVisits, Parameters


class Scores(NamedTuple):
    """The scores of beta, Sigma and alpha, and then the site's statistics, with a row for each."""

    gradients: Matrix  # (rows, 2 d): in the two frames
    hessians: Matrix  # (rows after beta, pairs): beta's scores are linear in O
    pairs: Table  # (pairs, 2): the entries of a Hessian that are kept


class Posterior(NamedTuple):
    """The random effects' Gaussian, given the Gaussian markers and the site."""

    mean: Vector  # lambda
    covariance: Matrix  # Lambda
    g: Vector  # the derivative in Psi is (g g' - P) / 2
    p: Matrix
    frames: Matrix  # (d, 2 d): each random effect's direction in the two frames, a root of Lambda beside I - Psi P


@routine
def site_posterior(arena: Arena, visits: PackedVisits, group: int, theta: Parameters, site: Matrix) -> Posterior:
    """Returns the posterior, with the site as one more Gaussian measurement.

    The gradient's formulas subtract from the prior covariance. After large counts that leaves too few digits for a
    Hessian, so here the site's information is added to that of the markers.
    """
    d = len(theta.root)
    information, b, _ = marker_statistics(arena, visits, group, theta)
    c = transposed(arena, theta.c_transposed)
    add_symmetric(information, 1.0, times_transposed(arena, c, site[1 : len(site)]), c)
    add_scaled(b, splat(1.0), apply(arena, c, site[0]))
    prior_root = transposed(arena, theta.root)
    root, _ = posterior_root(arena, prior_root, theta.root, information)
    covariance = gram(arena, root)
    mean = apply(arena, covariance, b)
    g = b
    add_scaled(g, splat(-1.0), apply(arena, information, mean))

    # With A the whole information, P = A - A Lambda A and I - Psi P = I - Lambda A.
    a_root = times_transposed(arena, information, transposed(arena, root))
    p = information
    add_symmetric(p, -1.0, a_root, a_root)
    frames = new_matrix(arena, d, 2 * d)
    for i in range(d):
        for j in range(d):
            frames[i, j] = root[i, j]
            frames[i, d + j] = (1.0 if i == j else 0.0) - dot(root[i], a_root[j])

    # A step of iterative refinement on lambda = Psi g
    error = apply(arena, prior_root, apply(arena, theta.root, g))
    add_scaled(error, splat(-1.0), mean)
    add_scaled(g, splat(-1.0), apply(arena, p, error))
    for i in range(d):
        mean[i] += dot(error, frames[i][d : 2 * d])
    return Posterior(mean, covariance, g, p, frames)


@routine
def _add_to_score(scores: Scores, row: int, scale: float, u0: Pack, u: Vector, v0: Pack, v: Vector) -> None:
    """Adds scale (u0 + u'(O - lambda)) (v0 + v'(O - lambda)) to a score."""
    add_scaled(scores.gradients[row], scale * u0, v)
    add_scaled(scores.gradients[row], scale * v0, u)
    n_beta = len(scores.gradients) - len(scores.hessians)
    hessian = scores.hessians[row - n_beta]
    for pair in range(len(hessian)):
        i = scores.pairs[pair, 0]
        j = scores.pairs[pair, 1]
        hessian[pair] += scale * (u[i] * v[j] + u[j] * v[i])


@routine
def add_marker_scores(
    arena: Arena, scores: Scores, frames: Matrix, run: Run, weighted: Matrix, sigma_index: Table, sigma_start: int
) -> None:
    """Adds a run's part of the scores of beta and Sigma. ``weighted`` is Sigma_j^-1 e_j, as (markers, visits)."""
    n_markers, n_visits = weighted.shape
    slopes = zero_matrix(arena, n_markers * n_visits, frames.shape[1])  # of Sigma_j^-1 e_j, in the two frames
    for visit in range(n_visits):
        for i in range(n_markers):
            for k in range(len(run.m)):
                scale = -1.0 * run.precision[i, run.m_rows[k, MARKER]] * run.m[k, visit]
                add_scaled(slopes[i * n_visits + visit], scale, frames[run.m_rows[k, INDEX]])
        for k in range(len(run.x)):
            slope = slopes[run.x_rows[k, MARKER] * n_visits + visit]
            add_scaled(scores.gradients[run.x_rows[k, INDEX]], run.x[k, visit], slope)

    for i in range(n_markers):
        for j in range(i + 1):
            position = sigma_index[run.y_rows[i, INDEX], run.y_rows[j, INDEX]]
            if position < 0:
                continue
            factor = 0.5 if i == j else 1.0
            for visit in range(n_visits):
                u = slopes[i * n_visits + visit]
                v = slopes[j * n_visits + visit]
                _add_to_score(scores, sigma_start + position, factor, weighted[i, visit], u, weighted[j, visit], v)


@routine
def add_association_scores(
    arena: Arena, scores: Scores, frames_t: Matrix, theta: Parameters, mean: Vector, site: Matrix, site_pairs: Table
) -> None:
    """Adds the scores of alpha, and the site's statistics. ``frames_t`` is the transpose of the frames."""
    curvature = site[1 : len(site)]
    x_slopes = times_transposed(arena, theta.c_transposed, frames_t)
    w_x_slopes = times_transposed(arena, curvature, transposed(arena, x_slopes))
    x_mean = apply(arena, theta.c_transposed, mean)

    # An association's score is the derivative of x in it, times the site's gradient a - W x.
    alpha_start = theta.offsets[1]
    for association in range(len(theta.loadings)):
        loadings = times_transposed(arena, theta.loadings[association], frames_t)
        for k in range(len(theta.c_transposed)):
            minus_nu = dot(curvature[k], x_mean) - site[0, k]
            at_mean = dot(theta.loadings[association, k], mean)
            _add_to_score(scores, alpha_start + association, -1.0, at_mean, loadings[k], minus_nu, w_x_slopes[k])

    statistics_start = theta.offsets[2]
    for statistic in range(len(site_pairs)):
        row = statistics_start + statistic
        k = site_pairs[statistic, 0]
        m = site_pairs[statistic, 1]
        if m < 0:
            assign(scores.gradients[row], x_slopes[k])
        else:
            _add_to_score(scores, row, 0.5 if k == m else 1.0, splat(0.0), x_slopes[k], splat(0.0), x_slopes[m])


@routine
def score_covariances(arena: Arena, scores: Scores, offsets: Table, g: Vector) -> tuple[Matrix, Matrix]:
    """Returns each score's covariance with the site's statistics, and its mean's derivative in Psi.

    It scales the diagonals of the whitened Hessians in place, so that dot products of the rows are covariances.
    """
    d = len(g)
    n_beta = offsets[0]
    statistics_start = offsets[2]
    n_psi = offsets[3] - offsets[2]
    n_rows = len(scores.gradients)
    n_whitened = d * (d + 1) // 2
    for row in range(len(scores.hessians)):
        for i in range(d):
            diagonal = i * (i + 3) // 2
            scores.hessians[row, diagonal] *= math.sqrt(0.5)

    with_statistics = product(arena, scores.gradients, scores.gradients[statistics_start:n_rows], d)
    of_statistics = scores.hessians[statistics_start - n_beta : n_rows - n_beta]
    add_product(with_statistics[n_beta:n_rows], splat(1.0), scores.hessians, of_statistics, n_whitened, False)

    by_psi = new_matrix(arena, n_rows, n_psi)
    for row in range(n_rows):
        gradient = scores.gradients[row]
        is_quadratic = row >= n_beta
        for entry in range(n_psi):
            i = scores.pairs[n_whitened + entry, 0]
            j = scores.pairs[n_whitened + entry, 1]
            term = gradient[i] * g[j - d] + gradient[j] * g[i - d]
            if is_quadratic:
                term += scores.hessians[row - n_beta, n_whitened + entry]
            by_psi[row, entry] = (0.5 if i == j else 1.0) * term
    return with_statistics, by_psi
