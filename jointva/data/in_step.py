"""Tells a column that is a function of time within each subject, as age is, from a real time-varying covariate.

Everything is judged on changes between a subject's consecutive rows, so no unit or zero matters.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .runs import first_rows, starts_of_runs

_MIN_CHANGES = 10  # with fewer, a pattern may be chance
_MIN_DISTINCT_VALUES = 12  # a column with fewer may be a period or a stage, which is meant to step
_MAX_UNEXPLAINED = 1e-3  # the share of the squared changes that an exact relation may leave, for the rounding of both
_DEGREE = 5  # of the polynomial that stands for any smooth function


def _is_explained(changes: np.ndarray, predictors: np.ndarray) -> bool:
    """Returns whether least squares on the (changes, columns) ``predictors`` fits the changes all but exactly."""
    coefficients = np.linalg.lstsq(predictors, changes, rcond=None)[0]
    residuals = changes - predictors @ coefficients
    return bool(residuals @ residuals < _MAX_UNEXPLAINED * (changes @ changes))


@dataclass(frozen=True)
class Trajectories:
    """A column's finite values, in order of subject and time, with one row for each time."""

    subject: np.ndarray
    t: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, subject: np.ndarray, t: np.ndarray, values: np.ndarray) -> "Trajectories":
        """Returns the trajectories in sorted rows, among which may be replicates and missing values."""
        finite = np.flatnonzero(np.isfinite(values))
        is_new_time = starts_of_runs(len(finite), [subject[finite], t[finite]])
        kept = finite[is_new_time]
        return cls(subject[kept], t[kept], values[kept])

    @cached_property
    def is_first(self) -> np.ndarray:
        """Whether each row is its subject's first."""
        return first_rows(self.subject)

    def changes(self, by_row: np.ndarray) -> np.ndarray:
        """Returns the change in ``by_row`` from each of a subject's rows to their next."""
        return np.diff(by_row, axis=0)[~self.is_first[1:]]

    @cached_property
    def _varies(self) -> bool:
        """Whether the column changes often enough, and there is more than one subject, for a pattern to show."""
        rounding = 1e-11 * np.abs(self.values).max(initial=0)
        n_changes = np.count_nonzero(np.abs(self.changes(self.values)) > rounding)
        return bool(n_changes >= _MIN_CHANGES and self.is_first.sum() > 1)

    @cached_property
    def _distinct_values(self) -> np.ndarray:
        return np.unique(self.values)

    @cached_property
    def rate(self) -> float | None:
        """The slope, if the column is one multiple of time plus a constant for each subject, and otherwise None.

        The relation may be exact or rounded.
        """
        if not self._varies or len(self._distinct_values) < 3:
            return None
        elapsed = self.changes(self.t)
        changes = self.changes(self.values)
        rate = float(changes.sum() / elapsed.sum())

        # Two visits on a common schedule fit a line whatever the column is, so a few values then show nothing.
        is_evenly_spaced = np.ptp(elapsed) <= 1e-9 * elapsed.max()
        has_two_visits_at_most = self.is_first.sum() >= len(elapsed)  # on average over the subjects
        if is_evenly_spaced and has_two_visits_at_most and len(self._distinct_values) < _MIN_DISTINCT_VALUES:
            return None
        if _is_explained(changes, elapsed[:, None]) or self._is_rounded_line(rate):
            return rate
        return None

    def _is_rounded_line(self, rate: float) -> bool:
        """Returns whether the column is a line of this slope after rounding, as age in whole years is.

        No subject may stray from their line by more than about one unit, and some subject must move by several units.
        """
        if len(self._distinct_values) < _MIN_DISTINCT_VALUES:
            return False
        unit = np.diff(self._distinct_values).min()
        subject_starts = np.flatnonzero(self.is_first)

        def range_by_subject(by_row: np.ndarray) -> np.ndarray:
            return np.maximum.reduceat(by_row, subject_starts) - np.minimum.reduceat(by_row, subject_starts)

        travelled = range_by_subject(self.values)
        strayed = range_by_subject(self.values - rate * self.t)
        return bool(travelled.max() > 1.5 * unit and (strayed <= 1.05 * unit + 0.05 * travelled).all())

    def _is_monotone_in_time(self) -> bool:
        """Returns whether the column only rises or only falls with time, over all the subjects together."""
        order = np.argsort(self.t, kind="stable")
        steps = np.diff(self.values[order])
        is_tied = np.diff(self.t[order]) == 0
        has_one_direction = (steps >= 0).all() or (steps <= 0).all()
        return bool(has_one_direction and not steps[is_tied].any())

    def _is_smooth_function(self, x: np.ndarray, y: np.ndarray) -> bool:
        """Returns whether ``y`` is one smooth function of ``x``, plus a constant for each subject."""
        n_changes = np.count_nonzero(~self.is_first)
        if len(np.unique(x)) < _MIN_DISTINCT_VALUES or n_changes < 4 * _DEGREE:
            return False
        scaled = 2 * (x - x.min()) / np.ptp(x) - 1
        polynomials = np.polynomial.legendre.legvander(scaled, _DEGREE)[:, 1:]  # a constant has no changes
        return _is_explained(self.changes(y), self.changes(polynomials))

    def _is_locally_quadratic(self) -> bool:
        """Returns whether a subject's four consecutive rows nearly always lie on a parabola in time."""
        window_starts = np.flatnonzero(self.subject[3:] == self.subject[:-3])
        windows = window_starts[:, None] + np.arange(4)  # (windows, 4) positions of rows
        windows = windows[np.ptp(self.values[windows], axis=1) > 0]
        if len(windows) < _MIN_CHANGES:
            return False

        t = self.t[windows]
        values = self.values[windows]
        differences = values
        for order in (1, 2, 3):  # Newton's divided differences; the third is the coefficient of t^3
            differences = np.diff(differences, axis=1) / (t[:, order:] - t[:, :-order])
        cubic_part = np.abs(differences[:, 0]) * np.ptp(t, axis=1) ** 3
        is_quadratic = cubic_part < 0.01 * np.ptp(values, axis=1)
        return bool(np.mean(is_quadratic) > 0.9)

    def move_with_time(self) -> bool:
        """Returns whether the column is a function of time and of constants of the subject."""
        if self.rate is not None:
            return True
        if not self._varies or len(self._distinct_values) <= _MIN_DISTINCT_VALUES:
            return False
        return (
            self._is_monotone_in_time()
            or self._is_locally_quadratic()
            or self._is_smooth_function(self.t, self.values)
            or self._is_smooth_function(self.values, self.t)
        )
