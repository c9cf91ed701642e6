"""The Gaussian markers' terms where a formula gives some markers' log residual standard deviations, w'delta + omega.

The covariates' part w'delta rescales each measurement. The random part omega is the same for all of a subject's
measurements of a marker. So the markers fall into classes: class 0 has no omega, and each omega has a class of its own.
With t_c = exp(-omega_c) and t_0 = 1, the weighted sum of squared errors is the sum over pairs of classes of

    t_c t_c' (rss - 2 b'O + O'AO)

A pair's *statistics* are rss, b and A, end to end. Its *moments* are the posterior means of t_c t_c' times 1, -2 O and
O O', likewise. The visits are therefore read twice for a subject, however many values of omega are tried.
"""

from typing import NamedTuple

from .arguments import Integers1, Packs1, Packs2
from .blocks import Arena, Matrix, Vector, as_matrix, new_vector, zero_matrix, zero_vector
from .compiling import routine
from .lanes import Pack, exp, splat
from .linalg import add_scaled, add_symmetric, dot, times_transposed, total_of
from .markers import INDEX, MARKER, Run, add_sigma_score, open_run
from .records import PackedVisits, Parameters

# A lower omega counts as this. The errors are then 60,000 times smaller than usual, and their sums lose all digits.
LEAST_OMEGA = -11.0


class Sigmas(NamedTuple):
    """What ``sigma=`` adds to a model. Without it, there are no nodes.

    The entries of delta lie among those of beta, and the rows of w among those of X. The r random parts are
    omega = root z for a standard normal z, given which O has the mean shift z and the root in `Parameters`.
    """

    is_delta: Integers1  # (len(beta),)
    classes: Integers1  # (Gaussian markers,)
    effects: Integers1  # (r,): where each omega lies in O
    nodes: Packs2  # (points, 1 + r): the log weights and points of a rule for a standard normal vector
    placing_nodes: Packs2  # likewise, for a rule that finds where to put those
    root: Packs2  # (r, r)
    inverse_root: Packs2  # (r, r)
    shift: Packs2  # (d, r)
    variance_slopes: Packs1  # (r,): the derivative of the diagonal of root root' in that of Psi


class VisitSums(NamedTuple):
    """All that a subject's Gaussian measurements say about O and omega."""

    statistics: Matrix  # (pairs of classes, 1 + d + d d)
    counts: Vector  # (classes,): of measurements
    constant: Pack  # the sum of log |2 pi Sigma_j| at omega = 0


@routine
def pair_of(c: int, other: int) -> int:
    """Returns the position of a pair of classes, in either order."""
    larger = max(c, other)
    return larger * (larger + 1) // 2 + min(c, other)


@routine
def _open_scaled_run(
    arena: Arena, visits: PackedVisits, sigmas: Sigmas, index: int, theta: Parameters
) -> tuple[Run, Matrix, Pack]:
    """Returns a run, the factors exp(-w'delta) as (markers, visits), and the sum of w'delta."""
    beta = new_vector(arena, len(theta.beta))
    for k in range(len(beta)):
        beta[k] = theta.beta[k] * (1 - sigmas.is_delta[k])
    run = open_run(arena, visits, index, beta, theta.sigma)

    factors = zero_matrix(arena, len(run.residuals), run.residuals.shape[1])
    for k in range(len(run.x)):
        if sigmas.is_delta[run.x_rows[k, INDEX]]:
            add_scaled(factors[run.x_rows[k, MARKER]], theta.beta[run.x_rows[k, INDEX]], run.x[k])
    total = splat(0.0)
    for i in range(len(factors)):
        total += total_of(factors[i])
        for visit in range(factors.shape[1]):
            factors[i, visit] = exp(-1.0 * factors[i, visit])
    return run, factors, total


@routine
def _scaled_rows(arena: Arena, run: Run, factors: Matrix) -> tuple[Matrix, Matrix]:
    """Returns the run's residuals and its rows of M, each times its marker's factors."""
    m = zero_matrix(arena, len(run.m), factors.shape[1])
    for visit in range(factors.shape[1]):
        for i in range(len(factors)):
            run.residuals[i, visit] *= factors[i, visit]
        for k in range(len(m)):
            m[k, visit] = run.m[k, visit] * factors[run.m_rows[k, MARKER], visit]
    return run.residuals, m


@routine
def _pair_in_run(sigmas: Sigmas, run: Run, i: int, j: int) -> int:
    """Returns the pair of classes of two of a run's markers."""
    return pair_of(sigmas.classes[run.y_rows[i, INDEX]], sigmas.classes[run.y_rows[j, INDEX]])


@routine
def visit_sums(arena: Arena, visits: PackedVisits, sigmas: Sigmas, group: int, theta: Parameters) -> VisitSums:
    """Reduces a group's visits to the statistics of each pair of classes."""
    d = len(theta.root)
    n_classes = 1 + len(sigmas.effects)
    statistics = zero_matrix(arena, n_classes * (n_classes + 1) // 2, 1 + d + d * d)
    counts = zero_vector(arena, n_classes)
    constant = splat(0.0)
    mark = arena[0]
    for index in range(visits.first_run[group], visits.first_run[group + 1]):
        run, factors, log_sds = _open_scaled_run(arena, visits, sigmas, index, theta)
        residuals, m = _scaled_rows(arena, run, factors)
        constant += run.constant + 2.0 * log_sds
        for i in range(len(residuals)):
            counts[sigmas.classes[run.y_rows[i, INDEX]]] += run.counts[i]
            for j in range(len(residuals)):
                statistics[_pair_in_run(sigmas, run, i, j), 0] += run.precision[i, j] * dot(residuals[i], residuals[j])
        for k in range(len(m)):
            i = run.m_rows[k, MARKER]
            effect = run.m_rows[k, INDEX]
            for j in range(len(residuals)):
                statistics[_pair_in_run(sigmas, run, i, j), 1 + effect] += run.precision[i, j] * dot(m[k], residuals[j])
            for other in range(len(m)):
                j = run.m_rows[other, MARKER]
                entry = 1 + d + effect * d + run.m_rows[other, INDEX]
                statistics[_pair_in_run(sigmas, run, i, j), entry] += run.precision[i, j] * dot(m[k], m[other])
        arena[0] = mark
    return VisitSums(statistics, counts, constant)


@routine
def _error_moments(
    arena: Arena, run: Run, residuals: Matrix, m: Matrix, moments: Vector, d: int, i: int, j: int
) -> tuple[Vector, Vector]:
    """Returns, by visit, the posterior means of t_i t_j e_j and of t_i t_j e_i e_j, from that pair's moments."""
    second = as_matrix(moments[1 + d : len(moments)], d, d)
    means = zero_vector(arena, residuals.shape[1])
    products = zero_vector(arena, len(means))
    add_scaled(means, moments[0], residuals[j])
    for other in range(len(m)):
        if run.m_rows[other, MARKER] == j:
            add_scaled(means, 0.5 * moments[1 + run.m_rows[other, INDEX]], m[other])

    with_effect = new_vector(arena, len(means))  # minus the mean of t_i t_j e_j times one of marker i's effects
    for k in range(len(m)):
        if run.m_rows[k, MARKER] == i:
            for visit in range(len(means)):
                with_effect[visit] = 0.5 * moments[1 + run.m_rows[k, INDEX]] * residuals[j, visit]
            for other in range(len(m)):
                if run.m_rows[other, MARKER] == j:
                    add_scaled(with_effect, second[run.m_rows[k, INDEX], run.m_rows[other, INDEX]], m[other])
            for visit in range(len(means)):
                products[visit] += m[k, visit] * with_effect[visit]
    for visit in range(len(means)):
        products[visit] += residuals[i, visit] * means[visit]
    return means, products


@routine
def add_visit_score(
    arena: Arena, score: Vector, visits: PackedVisits, sigmas: Sigmas, group: int, theta: Parameters, moments: Matrix
) -> None:
    """Adds the derivatives in beta, delta and Sigma, given the moments of each pair of classes."""
    mark = arena[0]
    for index in range(visits.first_run[group], visits.first_run[group + 1]):
        run, factors, _ = _open_scaled_run(arena, visits, sigmas, index, theta)
        residuals, m = _scaled_rows(arena, run, factors)
        n_markers, n_visits = residuals.shape
        by_mean = zero_matrix(arena, n_markers, n_visits)  # the derivative in each measurement's mean
        by_log_sd = zero_matrix(arena, n_markers, n_visits)  # and in its log standard deviation
        squares = zero_matrix(arena, n_markers, n_markers)
        for i in range(n_markers):
            for j in range(n_markers):
                of_pair = moments[_pair_in_run(sigmas, run, i, j)]
                means, products = _error_moments(arena, run, residuals, m, of_pair, len(theta.root), i, j)
                add_scaled(by_mean[i], run.precision[i, j], means)
                add_scaled(by_log_sd[i], run.precision[i, j], products)
                squares[i, j] = total_of(products)
            for visit in range(n_visits):
                by_mean[i, visit] *= factors[i, visit]
                by_log_sd[i, visit] -= 1.0

        for k in range(len(run.x)):
            by_predictor = by_log_sd if sigmas.is_delta[run.x_rows[k, INDEX]] else by_mean
            score[run.x_rows[k, INDEX]] += dot(run.x[k], by_predictor[run.x_rows[k, MARKER]])
        weighted_squares = zero_matrix(arena, n_markers, n_markers)
        add_symmetric(weighted_squares, 1.0, times_transposed(arena, run.precision, squares), run.precision)
        add_sigma_score(score[theta.offsets[0] : len(score)], visits, run, weighted_squares)
        arena[0] = mark
