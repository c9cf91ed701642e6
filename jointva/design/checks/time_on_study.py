"""Finds markers whose curves run in time since entry, though the model's time is another, such as age.

Conditioning on entry follows each curve back to the origin, where such a curve has no meaning. A formula can say so
itself, or the measurements can show it. Neither test depends on the unit or zero of time.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh

from ...data.cohort import Measurements
from ...data.in_step import Trajectories
from ...data.runs import rank_in_runs, starts_of_runs
from ...formula.columns import Columns
from ...formula.expressions import take
from ..markers import MarkerScaling, MarkerSpec

_ALIKE = 0.25  # a term is tied to entry if it keeps less than this share of its variance there
# The mean squared slope, as a multiple of the most that the model allows:
_TOO_STEEP = 3.0  # over all of a subject's visits, where serial correlation adds to it
_TOO_STEEP_THROUGHOUT = 1.25  # in both halves of their visits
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


class _Lines(NamedTuple):
    """Least-squares lines in time, one for each run of rows. A run at a single time has slopes of zero."""

    time_squares: np.ndarray  # the sum of squares of its times, about their mean
    slope: np.ndarray  # of the residuals
    basis_slope: np.ndarray  # (runs, random effects)
    error_squares: np.ndarray  # of the residuals, about the line
    n_rows: np.ndarray

    def of_runs(self, chosen: np.ndarray) -> "_Lines":
        return _Lines(*(values[chosen] for values in self))


def _fit_lines(is_first: np.ndarray, t: np.ndarray, residual: np.ndarray, basis: np.ndarray) -> _Lines:
    first = np.flatnonzero(is_first)
    n_rows = np.diff(first, append=len(t))

    def centred(values: np.ndarray) -> np.ndarray:
        values = values - np.repeat(values[first], n_rows)  # so that equal values give exactly zero
        return values - np.repeat(np.add.reduceat(values, first) / n_rows, n_rows)

    t = centred(t)
    time_squares = np.add.reduceat(t**2, first)
    divisor = np.where(time_squares > 0, time_squares, np.inf)
    slope = np.add.reduceat(t * residual, first) / divisor
    basis_slope = np.add.reduceat(t[:, None] * basis, first) / divisor[:, None]
    error_squares = np.add.reduceat(centred(residual) ** 2, first) - slope**2 * time_squares
    return _Lines(time_squares, slope, basis_slope, error_squares, n_rows)


class _SlopeMoment(NamedTuple):
    """An estimate of the subjects' mean squared slope, and the matrix E dd' that goes with it."""

    estimate: float
    standard_error: float
    of_basis: np.ndarray


def _weighted_moment(products: np.ndarray, weights: np.ndarray, first: _Lines, second: _Lines) -> _SlopeMoment:
    weights = weights / weights.sum()
    estimate = float(weights @ products)
    of_basis = (first.basis_slope.T * weights) @ second.basis_slope
    return _SlopeMoment(estimate, float(np.linalg.norm(weights * (products - estimate))), (of_basis + of_basis.T) / 2)


def _from_whole_lines(lines: _Lines) -> _SlopeMoment | None:
    """Each subject's squared slope, less what independent errors add to it."""
    lines = lines.of_runs(lines.time_squares > 0)
    degrees_of_freedom = (lines.n_rows - 2).sum()
    if min(len(lines.slope), degrees_of_freedom) < _FEWEST_SUBJECTS:
        return None
    noise = max(lines.error_squares.sum() / degrees_of_freedom, 1e-12) / lines.time_squares
    squares = lines.slope**2 - noise
    weights = lines.time_squares
    for _ in range(5):  # towards the inverse variances of the squares
        weights = (max(np.average(squares, weights=weights), 0.0) + noise) ** -2.0
    return _weighted_moment(squares, weights, lines, lines)


def _from_halves(halves: _Lines, subject: np.ndarray) -> _SlopeMoment | None:
    """The product of the slopes in each half of a subject's visits, to which passing swings add nothing."""
    has_slope = halves.time_squares > 0
    pairs = np.flatnonzero((subject[1:] == subject[:-1]) & has_slope[1:] & has_slope[:-1])
    if len(pairs) < _FEWEST_SUBJECTS:
        return None
    early = halves.of_runs(pairs)
    late = halves.of_runs(pairs + 1)
    return _weighted_moment(early.slope * late.slope, np.sqrt(early.time_squares * late.time_squares), early, late)


def slopes_start_at_entry(marker: MarkerSpec, scaling: MarkerScaling, rows: Measurements) -> bool:
    """Whether the subjects' slopes of a Gaussian marker are too steep to have lasted since before entry.

    Slopes that had would have spread the subjects apart by their first visits. For random effects u with any
    covariance, a subject's slope is d'u and their first level is m'u. So the mean squared slope is at most the mean
    squared level times the largest eigenvalue of E dd' against E mm'. For a random intercept and slope, that
    eigenvalue is one over the variance of the first visits' times.
    """
    x, basis, offsets = (part.at_rows(rows.frame, len(rows)) for part in (marker.fixed, marker.random, marker.offsets))
    basis = basis.T @ scaling.m_transform
    residual = (rows.y - offsets.sum(axis=0) - scaling.least_squares @ x) / scaling.scale
    is_first = starts_of_runs(len(rows), [rows.subject])
    of_levels = basis[is_first].T @ basis[is_first] / is_first.sum()
    of_levels += 1e-9 * np.eye(len(of_levels))  # the columns are whitened; first visits at one time set no limit
    mean_squared_level = np.mean(residual[is_first] ** 2)

    def exceeds(moment: _SlopeMoment | None, multiple: float, n_errors: float) -> bool:
        if moment is None or (eigenvalue := eigvalsh(moment.of_basis, of_levels)[-1]) <= 0:
            return False
        return bool(moment.estimate - n_errors * moment.standard_error > multiple * eigenvalue * mean_squared_level)

    lines = _fit_lines(is_first, rows.t, residual, basis)
    if exceeds(_from_whole_lines(lines), _TOO_STEEP, n_errors=2):
        return True
    opens_half = is_first | (rank_in_runs(is_first) == np.repeat(lines.n_rows // 2, lines.n_rows))
    halves = _fit_lines(opens_half, rows.t, residual, basis)
    return exceeds(_from_halves(halves, rows.subject[opens_half]), _TOO_STEEP_THROUGHOUT, n_errors=3)
