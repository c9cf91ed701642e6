"""Finds markers whose curves run in time since entry, though the model's time is another, such as age.

Conditioning on entry follows each curve back to the origin, where such a curve has no meaning. A formula can say so
itself, or the measurements can show it. Neither test depends on the unit or zero of time.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh

from ...data.cohort import Measurements
from ...data.in_step import Trajectories
from ...data.runs import first_rows
from ...formula.columns import Columns
from ...formula.expressions import Frame, take
from ...kernels.lines import centred_sums
from ..markers import MarkerScaling, MarkerSpec

_VARIANCE_LEFT_AT_ENTRY = 0.25  # a term is tied to entry if it keeps less than this share of its variance there
# The mean squared slope, as a multiple of the most that the model allows:
_TOO_STEEP = 3.0  # over all of a subject's visits, where serial correlation adds to it
_TOO_STEEP_THROUGHOUT = 1.25  # in both halves of their visits
_FEWEST_SUBJECTS = 30


def _factor_tied_to_entry(columns: Columns, frame: Frame, entry: np.ndarray) -> str | None:
    """Returns a function of time and covariates, such as ``I(age - entry)``, that hardly varies at the entry times.

    It is compared with its variance at one common time. ``frame`` and ``entry`` have one row a subject.
    """
    time = columns.time
    for factor in columns.timed_factors:
        if factor.expression.variables == {time}:
            continue
        at_entry = factor(frame | {time: entry})
        at_common_time = factor(frame | {time: np.full(len(entry), entry.mean())})
        is_finite = np.isfinite(at_entry).all() and np.isfinite(at_common_time).all()
        if is_finite and at_entry.var(axis=1).sum() < _VARIANCE_LEFT_AT_ENTRY * at_common_time.var(axis=1).sum():
            return factor.name
    return None


def _covariate_tied_to_entry(columns: Columns, rows: Measurements, first: np.ndarray, entry: np.ndarray) -> str | None:
    """Returns a covariate that moves with time, but varies less at the first visits than the entry times would make it.

    ``first`` and ``entry`` hold each subject's first row and entry time.
    """
    for name in sorted(columns.variables - {columns.time}):
        values = rows.frame[name]
        if not (isinstance(values, np.ndarray) and values.dtype.kind == "f"):
            continue
        trajectories = Trajectories.of(rows.subject, rows.t, values)
        if trajectories.move_with_time():
            total_change = np.abs(trajectories.changes(trajectories.values)).sum()
            speed = total_change / trajectories.changes(trajectories.t).sum()
            if values[first].var() < _VARIANCE_LEFT_AT_ENTRY * speed**2 * entry.var():
                return name
    return None


def term_tied_to_entry(columns: Columns, rows: Measurements, entry: np.ndarray) -> str | None:
    """Returns a term that moves with time, but is much the same for all subjects at entry, whenever that is.

    ``entry`` is by subject, and is infinite for those without follow-up.
    """
    first = np.flatnonzero(first_rows(rows.subject) & np.isfinite(entry[rows.subject]))
    entry_times = entry[rows.subject[first]]
    if len(first) < 2 or np.ptp(entry_times) == 0:
        return None
    factor = _factor_tied_to_entry(columns, take(rows.frame, first), entry_times)
    return factor or _covariate_tied_to_entry(columns, rows, first, entry_times)


class _Lines(NamedTuple):
    """Least-squares lines in time, one for each set of consecutive rows. Rows at a single time have slopes of zero."""

    time_squares: np.ndarray  # the sum of squares of the line's times, about their mean
    slope: np.ndarray  # of the residuals
    basis_slope: np.ndarray  # (lines, random effects): the slopes of the random-effect columns
    error_squares: np.ndarray  # the sum of squares of the residuals, about the line
    n_rows: np.ndarray

    def select(self, lines: np.ndarray) -> "_Lines":
        """Returns the lines at some indices."""
        return _Lines(*(values.take(lines, axis=0) for values in self))


def _fit_lines(starts_line: np.ndarray, t: np.ndarray, residual: np.ndarray, basis: np.ndarray) -> _Lines:
    """Regresses the residuals and the (rows, random effects) basis on time, anew from each row that starts a line."""
    bounds = np.append(starts_line, True).nonzero()[0]
    columns = np.array([t, residual, *basis.T])
    products = np.empty((len(columns), len(bounds) - 1))  # with the times
    squares = np.empty_like(products)
    for k, values in enumerate(columns):
        centred_sums(bounds, columns[0], values, products[k], squares[k])

    time_squares = squares[0]
    slopes = products[1:] / np.where(time_squares > 0, time_squares, np.inf)
    error_squares = squares[1] - slopes[0] ** 2 * time_squares
    return _Lines(time_squares, slopes[0], slopes[1:].T, error_squares, bounds[1:] - bounds[:-1])


class _SlopeMoment(NamedTuple):
    """An estimate of the subjects' mean squared slope."""

    estimate: float
    standard_error: float
    of_basis: np.ndarray  # E dd' under the same weights, where d holds the slopes of the random-effect columns


def _weighted_moment(products: np.ndarray, weights: np.ndarray, first: _Lines, second: _Lines) -> _SlopeMoment:
    """Averages products of two lines' slopes, one for each subject, and likewise the products of their basis slopes."""
    weights = weights / weights.sum()
    estimate = float(weights @ products)
    standard_error = float(np.linalg.norm(weights * (products - estimate)))
    of_basis = (first.basis_slope.T * weights) @ second.basis_slope
    return _SlopeMoment(estimate, standard_error, (of_basis + of_basis.T) / 2)


def _moment_from_whole_lines(lines: _Lines) -> _SlopeMoment | None:
    """Averages each subject's squared slope, less what independent errors add to it. Too few subjects give None."""
    lines = lines.select(np.flatnonzero(lines.time_squares > 0))
    degrees_of_freedom = (lines.n_rows - 2).sum()
    if min(len(lines.slope), degrees_of_freedom) < _FEWEST_SUBJECTS:
        return None
    error_variance = max(lines.error_squares.sum() / degrees_of_freedom, 1e-12)
    noise = error_variance / lines.time_squares  # the sampling variance of each slope
    squares = lines.slope**2 - noise
    weights = lines.time_squares
    for _ in range(5):  # towards the inverse variances of the squares
        mean_square = max(weights @ squares / weights.sum(), 0.0)
        weights = 1 / (mean_square + noise) ** 2
    return _weighted_moment(squares, weights, lines, lines)


def _moment_from_halves(halves: _Lines, subject: np.ndarray) -> _SlopeMoment | None:
    """Averages the product of the slopes in the two halves of a subject's visits, to which passing swings add nothing.

    ``subject`` has an entry for each line. Too few subjects give None.
    """
    has_slope = halves.time_squares > 0
    first_half = np.flatnonzero((subject[1:] == subject[:-1]) & has_slope[1:] & has_slope[:-1])
    if len(first_half) < _FEWEST_SUBJECTS:
        return None
    early = halves.select(first_half)
    late = halves.select(first_half + 1)
    return _weighted_moment(early.slope * late.slope, np.sqrt(early.time_squares * late.time_squares), early, late)


def slopes_start_at_entry(marker: MarkerSpec, scaling: MarkerScaling, rows: Measurements) -> bool:
    """Returns whether the subjects' slopes of a Gaussian marker are too steep to have lasted since before entry.

    Slopes that had would have spread the subjects apart by their first visits. For random effects u with any
    covariance, a subject's slope is d'u and their first level is m'u. So the mean squared slope is at most the mean
    squared level times the largest eigenvalue of E dd' against E mm'. For a random intercept and slope, that
    eigenvalue is one over the variance of the first visits' times.
    """
    fixed = marker.fixed.at_rows(rows.frame, len(rows))
    basis = marker.random.at_rows(rows.frame, len(rows)).T @ scaling.m_transform
    offset = marker.offsets.at_rows(rows.frame, len(rows)).sum(axis=0)
    residual = (rows.y - offset - scaling.least_squares @ fixed) / scaling.scale

    is_first = first_rows(rows.subject)
    first_basis = basis.compress(is_first, axis=0)
    of_levels = first_basis.T @ first_basis / len(first_basis)  # E mm'
    of_levels += 1e-9 * np.eye(len(of_levels))  # the columns are whitened; first visits at one time set no limit
    mean_squared_level = np.mean(residual[is_first] ** 2)

    def exceeds_limit(moment: _SlopeMoment | None, multiple: float, n_standard_errors: float) -> bool:
        if moment is None:
            return False
        eigenvalue = eigvalsh(moment.of_basis, of_levels)[-1]
        if eigenvalue <= 0:
            return False
        lower_limit = moment.estimate - n_standard_errors * moment.standard_error
        return bool(lower_limit > multiple * eigenvalue * mean_squared_level)

    lines = _fit_lines(is_first, rows.t, residual, basis)
    if exceeds_limit(_moment_from_whole_lines(lines), _TOO_STEEP, n_standard_errors=2):
        return True

    starts_half = is_first.copy()
    starts_half[np.flatnonzero(is_first) + lines.n_rows // 2] = True
    halves = _fit_lines(starts_half, rows.t, residual, basis)
    moment = _moment_from_halves(halves, rows.subject[starts_half])
    return exceeds_limit(moment, _TOO_STEEP_THROUGHOUT, n_standard_errors=3)
