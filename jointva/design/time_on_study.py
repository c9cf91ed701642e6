"""Finds markers whose curves run in time since entry, though the model's time is another, such as age.

Conditioning on entry follows each curve back to the origin, where such a curve has no meaning. A formula can say so
itself, or the measurements can show it. Neither test depends on the unit or zero of time.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh

from ..data.cohort import Measurements
from ..data.in_step import Trajectories
from ..data.runs import starts_of_runs
from ..formula.columns import Columns
from ..formula.expressions import take
from .markers import MarkerScaling, MarkerSpec

_ALIKE = 0.25  # a term is tied to entry if it keeps less than this share of its variance there
_TOO_STEEP = 3.0  # the model allows 1; selection and serial correlation add to that
_FEWEST_SUBJECTS = 30


def term_tied_to_entry(columns: Columns, rows: Measurements, entry: np.ndarray) -> str | None:
    """A term that moves with time, but is much the same for all subjects at entry, whenever that is.

    ``entry`` is by subject, and is infinite for those without follow-up.
    """
    first = np.flatnonzero(starts_of_runs(len(rows), [rows.subject]) & np.isfinite(entry[rows.subject]))
    if len(first) < 2 or not np.ptp(entered := entry[rows.subject[first]]):
        return None
    for factor in columns.timed_factors:
        if factor.expression.variables != {columns.time}:
            frame = take(rows.frame, first)
            at_entry = factor(frame | {columns.time: entered})
            at_common_time = factor(frame | {columns.time: np.full(len(first), entered.mean())})
            is_finite = np.isfinite(at_entry).all() and np.isfinite(at_common_time).all()
            if is_finite and at_entry.var(axis=1).sum() < _ALIKE * at_common_time.var(axis=1).sum():
                return factor.name
    for column in sorted(columns.variables - {columns.time}):
        values = rows.frame[column]
        if isinstance(values, np.ndarray) and values.dtype.kind == "f":
            trajectories = Trajectories.of(rows.subject, rows.t, values)
            if trajectories.move_with_time():
                speed = np.abs(trajectories.changes(trajectories.values)).sum()
                speed /= trajectories.changes(trajectories.t).sum()
                if values[first].var() < _ALIKE * speed**2 * entered.var():
                    return column
    return None


@dataclass(frozen=True)
class SubjectLines:
    """Each subject's first residual from the marker's least-squares mean, and the line through all their residuals."""

    first_residual: np.ndarray
    first_basis: np.ndarray  # (subjects, random effects): their columns at the first visit
    slope: np.ndarray
    basis_slope: np.ndarray  # (subjects, random effects)
    time_squares: np.ndarray  # the sum of squares of the visits' times, about their mean
    error_squares: np.ndarray  # of the residuals, about the line
    n_visits: np.ndarray


def subject_lines(marker: MarkerSpec, scaling: MarkerScaling, rows: Measurements) -> SubjectLines:
    """On the kernels' scale. There must be some rows."""
    x, basis, offsets = (part.at_rows(rows.frame, len(rows)) for part in (marker.fixed, marker.random, marker.offsets))
    basis = basis.T @ scaling.m_transform
    residual = (rows.y - offsets.sum(axis=0) - scaling.least_squares @ x) / scaling.scale
    first = np.flatnonzero(starts_of_runs(len(rows), [rows.subject]))
    n_visits = np.diff(first, append=len(rows))

    def centred(values: np.ndarray) -> np.ndarray:
        values = values - np.repeat(values[first], n_visits)  # so that equal values give exactly zero
        return values - np.repeat(np.add.reduceat(values, first) / n_visits, n_visits)

    t = centred(rows.t)
    time_squares = np.add.reduceat(t**2, first)
    divisor = np.where(time_squares > 0, time_squares, np.inf)
    slope = np.add.reduceat(t * residual, first) / divisor
    return SubjectLines(
        first_residual=residual[first],
        first_basis=basis[first],
        slope=slope,
        basis_slope=np.add.reduceat(t[:, None] * basis, first) / divisor[:, None],
        time_squares=time_squares,
        error_squares=np.add.reduceat(centred(residual) ** 2, first) - slope**2 * time_squares,
        n_visits=n_visits,
    )


def slopes_start_at_entry(lines: SubjectLines) -> bool:
    """Whether the subjects' slopes are too steep to have lasted since before entry.

    Slopes that had would have spread the subjects apart by their first visits. For random effects u with any
    covariance, a subject's slope is d'u and their first level is m'u. So the mean squared slope is at most the mean
    squared level times the largest eigenvalue of E dd' against E mm'. For a random intercept and slope that
    eigenvalue is one over the variance of the first visits' times.
    """
    has_slope = lines.time_squares > 0
    degrees_of_freedom = (lines.n_visits[has_slope] - 2).sum()
    if has_slope.sum() < _FEWEST_SUBJECTS or degrees_of_freedom < _FEWEST_SUBJECTS:
        return False
    error_variance = max(lines.error_squares[has_slope].sum() / degrees_of_freedom, 1e-12)
    noise = error_variance / lines.time_squares[has_slope]
    squared_slopes = lines.slope[has_slope] ** 2 - noise
    weights = lines.time_squares[has_slope]
    for _ in range(5):  # towards the inverse variances of the squared slopes
        weights = (max(np.average(squared_slopes, weights=weights), 0.0) + noise) ** -2.0
    weights /= weights.sum()
    mean_square = weights @ squared_slopes
    standard_error = np.linalg.norm(weights * (squared_slopes - mean_square))

    of_slopes = (lines.basis_slope[has_slope].T * weights) @ lines.basis_slope[has_slope]
    of_levels = lines.first_basis.T @ lines.first_basis / len(lines.first_basis)
    of_levels += 1e-9 * np.eye(len(of_levels))  # the columns are whitened; first visits at one time set no limit
    limit = eigvalsh(of_slopes, of_levels)[-1] * np.mean(lines.first_residual**2)
    return bool(mean_square - 2 * standard_error > _TOO_STEEP * limit)
