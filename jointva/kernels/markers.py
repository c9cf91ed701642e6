"""The Gaussian markers' terms, one run of visits at a time."""

import math
from typing import NamedTuple

from .blocks import Arena, Matrix, Table, Vector, as_matrix, as_vector, new_matrix, zero_matrix, zero_vector
from .compiling import routine
from .lanes import Pack, splat
from .linalg import add_scaled, add_symmetric, assign, divide, dot, gram, times_transposed
from .records import PackedVisits, Parameters

LOG_2PI = math.log(2 * math.pi)


class Run(NamedTuple):
    counts: Vector  # visits with each marker
    residuals: Matrix  # (markers, visits): y - X beta, and less M lambda after `centre`
    x: Matrix  # (fixed effects, visits)
    m: Matrix  # (random effects, visits)
    y_rows: Table
    x_rows: Table
    m_rows: Table
    precision: Matrix  # Sigma_j^-1, with zeros for markers that a subject lacks
    constant: Pack  # the sum of log |2 pi Sigma_j|


@routine
def open_run(arena: Arena, visits: PackedVisits, index: int, beta: Vector, sigma: Matrix) -> Run:
    start, n_visits, layout = visits.runs[index, 0], visits.runs[index, 1], visits.layouts[visits.runs[index, 2]]
    n_y, n_yx = layout[1], layout[1] + layout[2]
    n_rows = n_yx + layout[3]
    rows = visits.rows[layout[0] : layout[0] + n_rows]
    counts = visits.data[start : start + n_y]
    data = as_matrix(visits.data[start + n_y : len(visits.data)], n_rows, n_visits)

    residuals = new_matrix(arena, n_y, n_visits)
    assign(as_vector(residuals), as_vector(data))
    for k in range(n_y, n_yx):
        add_scaled(residuals[rows[k, 1]], -1.0 * beta[rows[k, 0]], data[k])

    covariance, seen = new_matrix(arena, n_y, n_y), zero_matrix(arena, n_y, n_y)
    n_seen, n_values = splat(0.0), splat(0.0)
    for i in range(n_y):
        seen[i, i] = counts[i] > 0.0
        n_seen += seen[i, i]
        n_values += counts[i]
        for j in range(i + 1):
            covariance[i, j] = sigma[rows[i, 0], rows[j, 0]] * seen[i, i] * seen[j, j]
        covariance[i, i] += 1.0 - seen[i, i]
    root, log_determinant = divide(arena, seen, covariance)
    constant = n_values * (LOG_2PI + log_determinant / (n_seen + (n_seen < 1.0)))
    return Run(
        counts,
        residuals,
        data[n_y:n_yx],
        data[n_yx:n_rows],
        rows[0:n_y],
        rows[n_y:n_yx],
        rows[n_yx:n_rows],
        gram(arena, root),
        constant,
    )


@routine
def weigh(arena: Arena, precision: Matrix, residuals: Matrix) -> Matrix:
    """Sigma_j^-1 r_j, as (markers, visits)."""
    weighted = zero_matrix(arena, len(residuals), residuals.shape[1])
    for i in range(len(residuals)):
        for j in range(len(residuals)):
            add_scaled(weighted[i], precision[i, j], residuals[j])
    return weighted


@routine
def marker_statistics(arena: Arena, visits: PackedVisits, group: int, theta: Parameters) -> tuple[Matrix, Vector, Pack]:
    """A, b, and the sum of log |2 pi Sigma_j| + r_j' Sigma_j^-1 r_j."""
    d = len(theta.root)
    information, b, deviance = zero_matrix(arena, d, d), zero_vector(arena, d), splat(0.0)
    mark = arena[0]
    for index in range(visits.first_run[group], visits.first_run[group + 1]):
        run = open_run(arena, visits, index, theta.beta, theta.sigma)
        weighted = weigh(arena, run.precision, run.residuals)
        deviance += run.constant + dot(as_vector(weighted), as_vector(run.residuals))
        for k in range(len(run.m)):
            i, owner = run.m_rows[k, 0], run.m_rows[k, 1]
            b[i] += dot(run.m[k], weighted[owner])
            for other in range(k + 1):
                j = run.m_rows[other, 0]
                information[i, j] += run.precision[owner, run.m_rows[other, 1]] * dot(run.m[k], run.m[other])
                information[j, i] = information[i, j]
        arena[0] = mark
    return information, b, deviance


@routine
def centre(arena: Arena, run: Run, mean: Vector, covariance: Matrix) -> tuple[Matrix, Matrix]:
    """Sigma_j^-1 e_j by visit, and the sum of Sigma_j^-1 (e_j e_j' + M_j Lambda M_j') Sigma_j^-1."""
    for k in range(len(run.m)):
        add_scaled(run.residuals[run.m_rows[k, 1]], -1.0 * mean[run.m_rows[k, 0]], run.m[k])
    squares = gram(arena, run.residuals)
    for k in range(len(run.m)):
        for other in range(k + 1):
            term = covariance[run.m_rows[k, 0], run.m_rows[other, 0]] * dot(run.m[k], run.m[other])
            squares[run.m_rows[k, 1], run.m_rows[other, 1]] += term
            if other < k:
                squares[run.m_rows[other, 1], run.m_rows[k, 1]] += term
    spread = zero_matrix(arena, len(squares), len(squares))
    add_symmetric(spread, 1.0, times_transposed(arena, run.precision, squares), run.precision)
    return weigh(arena, run.precision, run.residuals), spread


@routine
def add_marker_score(
    arena: Arena, score: Vector, visits: PackedVisits, group: int, theta: Parameters, mean: Vector, covariance: Matrix
) -> None:
    """The derivatives in beta and Sigma."""
    mark = arena[0]
    for index in range(visits.first_run[group], visits.first_run[group + 1]):
        run = open_run(arena, visits, index, theta.beta, theta.sigma)
        weighted, spread = centre(arena, run, mean, covariance)
        for k in range(len(run.x)):
            score[run.x_rows[k, 0]] += dot(run.x[k], weighted[run.x_rows[k, 1]])
        for i in range(len(spread)):
            for j in range(i + 1):
                place = visits.resid_index[run.y_rows[i, 0], run.y_rows[j, 0]]
                if place >= 0:
                    derivative = spread[i, j] - run.counts[i] * run.precision[i, j]
                    score[theta.offsets[0] + place] += (0.5 if i == j else 1.0) * derivative
        arena[0] = mark
