"""The Gaussian markers' terms, one run of visits at a time.

Within a run, each subject has the same markers at every visit, so one inverse of Sigma_j serves them all.
"""

import math
from typing import NamedTuple

from .blocks import Arena, Matrix, Table, Vector, as_matrix, as_vector, new_matrix, zero_matrix, zero_vector
from .compiling import routine
from .lanes import Pack, splat
from .linalg import add_scaled, add_symmetric, assign, divide_by_root, dot, gram, times_transposed
from .records import PackedVisits, Parameters

_LOG_2PI = math.log(2 * math.pi)

# The columns of a run's tables of rows
INDEX = 0  # the row's marker, fixed effect or random effect, among the model's
MARKER = 1  # the position of its marker among the run's


class Run(NamedTuple):
    """A run of visits at the current parameters."""

    counts: Vector  # the number of visits with each marker
    residuals: Matrix  # (markers, visits): y - X beta, and less M lambda after `centre_residuals`
    x: Matrix  # (fixed effects, visits)
    m: Matrix  # (random effects, visits)
    y_rows: Table  # INDEX and MARKER for each row of the residuals
    x_rows: Table  # likewise for x
    m_rows: Table  # likewise for m
    precision: Matrix  # Sigma_j^-1, with zeros for markers that a subject lacks
    constant: Pack  # the sum of log |2 pi Sigma_j|


@routine
def open_run(arena: Arena, visits: PackedVisits, index: int, beta: Vector, sigma: Matrix) -> Run:
    """Returns views of a run's data, with its residuals and the inverse of its error covariance."""
    start = visits.runs[index, 0]
    n_visits = visits.runs[index, 1]
    layout = visits.layouts[visits.runs[index, 2]]
    n_markers = layout[1]
    m_start = n_markers + layout[2]
    n_rows = m_start + layout[3]
    rows = visits.rows[layout[0] : layout[0] + n_rows]
    counts = visits.data[start : start + n_markers]
    data = as_matrix(visits.data[start + n_markers : len(visits.data)], n_rows, n_visits)

    residuals = new_matrix(arena, n_markers, n_visits)
    assign(as_vector(residuals), as_vector(data))
    for k in range(n_markers, m_start):
        add_scaled(residuals[rows[k, MARKER]], -1.0 * beta[rows[k, INDEX]], data[k])

    # A marker that a subject lacks gets a unit variance, which leaves the determinant as it is.
    covariance = new_matrix(arena, n_markers, n_markers)
    seen = zero_matrix(arena, n_markers, n_markers)
    n_seen = splat(0.0)
    n_values = splat(0.0)
    for i in range(n_markers):
        seen[i, i] = counts[i] > 0.0
        n_seen += seen[i, i]
        n_values += counts[i]
        for j in range(i + 1):
            covariance[i, j] = sigma[rows[i, INDEX], rows[j, INDEX]] * seen[i, i] * seen[j, j]
        covariance[i, i] += 1.0 - seen[i, i]
    precision_root, log_determinant = divide_by_root(arena, seen, covariance)
    divisor = n_seen + (n_seen < 1.0)  # one, where a subject has no visits in the run
    constant = n_values * (_LOG_2PI + log_determinant / divisor)
    return Run(
        counts,
        residuals,
        data[n_markers:m_start],
        data[m_start:n_rows],
        rows[0:n_markers],
        rows[n_markers:m_start],
        rows[m_start:n_rows],
        gram(arena, precision_root),
        constant,
    )


@routine
def _weighted_residuals(arena: Arena, precision: Matrix, residuals: Matrix) -> Matrix:
    """Returns Sigma_j^-1 r_j, as (markers, visits)."""
    weighted = zero_matrix(arena, len(residuals), residuals.shape[1])
    for i in range(len(residuals)):
        for j in range(len(residuals)):
            add_scaled(weighted[i], precision[i, j], residuals[j])
    return weighted


@routine
def marker_statistics(arena: Arena, visits: PackedVisits, group: int, theta: Parameters) -> tuple[Matrix, Vector, Pack]:
    """Returns the information A, the vector b, and the sum of log |2 pi Sigma_j| + r_j' Sigma_j^-1 r_j."""
    d = len(theta.root)
    information = zero_matrix(arena, d, d)
    b = zero_vector(arena, d)
    deviance = splat(0.0)
    mark = arena[0]
    for index in range(visits.first_run[group], visits.first_run[group + 1]):
        run = open_run(arena, visits, index, theta.beta, theta.sigma)
        weighted = _weighted_residuals(arena, run.precision, run.residuals)
        deviance += run.constant + dot(as_vector(weighted), as_vector(run.residuals))
        for k in range(len(run.m)):
            i = run.m_rows[k, INDEX]
            marker = run.m_rows[k, MARKER]
            b[i] += dot(run.m[k], weighted[marker])
            for other in range(k + 1):
                j = run.m_rows[other, INDEX]
                information[i, j] += run.precision[marker, run.m_rows[other, MARKER]] * dot(run.m[k], run.m[other])
                information[j, i] = information[i, j]
        arena[0] = mark
    return information, b, deviance


@routine
def centre_residuals(arena: Arena, run: Run, mean: Vector, covariance: Matrix) -> tuple[Matrix, Matrix]:
    """Turns the run's residuals into e_j = r_j - M_j lambda, for random effects with this mean and covariance.

    Returns Sigma_j^-1 e_j as (markers, visits), and the sum of Sigma_j^-1 (e_j e_j' + M_j Lambda M_j') Sigma_j^-1.
    """
    for k in range(len(run.m)):
        add_scaled(run.residuals[run.m_rows[k, MARKER]], -1.0 * mean[run.m_rows[k, INDEX]], run.m[k])

    squares = gram(arena, run.residuals)
    for k in range(len(run.m)):
        for other in range(k + 1):
            term = covariance[run.m_rows[k, INDEX], run.m_rows[other, INDEX]] * dot(run.m[k], run.m[other])
            squares[run.m_rows[k, MARKER], run.m_rows[other, MARKER]] += term
            if other < k:
                squares[run.m_rows[other, MARKER], run.m_rows[k, MARKER]] += term

    weighted_squares = zero_matrix(arena, len(squares), len(squares))
    add_symmetric(weighted_squares, 1.0, times_transposed(arena, run.precision, squares), run.precision)
    return _weighted_residuals(arena, run.precision, run.residuals), weighted_squares


@routine
def add_sigma_score(score: Vector, visits: PackedVisits, run: Run, weighted_squares: Matrix) -> None:
    """Adds a run's derivatives in the free entries of Sigma, which ``score`` starts with."""
    for i in range(len(weighted_squares)):
        for j in range(i + 1):
            position = visits.resid_index[run.y_rows[i, INDEX], run.y_rows[j, INDEX]]
            if position >= 0:
                derivative = weighted_squares[i, j] - run.counts[i] * run.precision[i, j]
                score[position] += (0.5 if i == j else 1.0) * derivative


@routine
def add_marker_score(
    arena: Arena, score: Vector, visits: PackedVisits, group: int, theta: Parameters, mean: Vector, covariance: Matrix
) -> None:
    """Adds the derivatives in beta and Sigma, given the random effects' mean lambda and covariance Lambda."""
    mark = arena[0]
    for index in range(visits.first_run[group], visits.first_run[group + 1]):
        run = open_run(arena, visits, index, theta.beta, theta.sigma)
        weighted, weighted_squares = centre_residuals(arena, run, mean, covariance)
        for k in range(len(run.x)):
            score[run.x_rows[k, INDEX]] += dot(run.x[k], weighted[run.x_rows[k, MARKER]])
        add_sigma_score(score[theta.offsets[0] : len(score)], visits, run, weighted_squares)
        arena[0] = mark
