"""Tells a column that is a function of time within each subject, as age is, from a real time-varying covariate.

Everything is judged on changes between a subject's consecutive rows, so no unit or zero matters.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .runs import starts_of_runs

_FEWEST_CHANGES = 10  # with fewer, a pattern may be chance
_FEWEST_VALUES = 12  # a column with fewer may be a period or a stage, which is meant to step
_UNEXPLAINED = 1e-3  # the share of the squared changes that an exact relation may leave, for the rounding of both
_DEGREE = 5  # of the polynomial that stands for any smooth function


def _is_explained(changes: np.ndarray, predictors: np.ndarray) -> bool:
    residuals = changes - predictors @ np.linalg.lstsq(predictors, changes, rcond=None)[0]
    return bool(residuals @ residuals < _UNEXPLAINED * (changes @ changes))


@dataclass(frozen=True)
class Trajectories:
    """A column's finite values, in order of subject and time, with one row for each time."""

    subject: np.ndarray
    t: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, subject: np.ndarray, t: np.ndarray, values: np.ndarray) -> "Trajectories":
        """From sorted rows, among which may be replicates and missing values."""
        rows = np.flatnonzero(np.isfinite(values))
        rows = rows[starts_of_runs(len(rows), [subject[rows], t[rows]])]
        return cls(subject[rows], t[rows], values[rows])

    @cached_property
    def is_first(self) -> np.ndarray:
        return starts_of_runs(len(self.subject), [self.subject])

    def changes(self, by_row: np.ndarray) -> np.ndarray:
        """From each of a subject's rows to their next."""
        return np.diff(by_row, axis=0)[~self.is_first[1:]]

    @cached_property
    def _varies(self) -> bool:
        """Whether it changes often enough, and in more than one subject, for a pattern to show."""
        rounding = 1e-11 * np.abs(self.values).max(initial=0)
        n_changes = np.count_nonzero(np.abs(self.changes(self.values)) > rounding)
        return bool(n_changes >= _FEWEST_CHANGES and self.is_first.sum() > 1)

    @cached_property
    def _levels(self) -> np.ndarray:
        return np.unique(self.values)

    @cached_property
    def rate(self) -> float | None:
        """The slope, if the column is one multiple of time plus a constant for each subject; exactly, or rounded."""
        if not self._varies or len(self._levels) < 3:
            return None
        elapsed = self.changes(self.t)
        changes = self.changes(self.values)
        rate = float(changes.sum() / elapsed.sum())
        is_one_step = np.ptp(elapsed) <= 1e-9 * elapsed.max() and self.is_first.sum() >= len(elapsed)
        if is_one_step and len(self._levels) < _FEWEST_VALUES:  # two visits on one schedule fit any line
            return None
        return rate if _is_explained(changes, elapsed[:, None]) or self._is_rounded_line(rate) else None

    def _is_rounded_line(self, rate: float) -> bool:
        """As age in whole years is: no subject strays from their line by more than one unit, over several units."""
        if len(self._levels) < _FEWEST_VALUES:
            return False
        unit = np.diff(self._levels).min()
        firsts = np.flatnonzero(self.is_first)

        def range_by_subject(by_row: np.ndarray) -> np.ndarray:
            return np.maximum.reduceat(by_row, firsts) - np.minimum.reduceat(by_row, firsts)

        travelled = range_by_subject(self.values)
        strayed = range_by_subject(self.values - rate * self.t)
        return bool(travelled.max() > 1.5 * unit and (strayed <= 1.05 * unit + 0.05 * travelled).all())

    def _is_monotone_in_time(self) -> bool:
        """Whether it only rises or only falls with time, over all the subjects together."""
        order = np.argsort(self.t, kind="stable")
        steps = np.diff(self.values[order])
        is_tied = np.diff(self.t[order]) == 0
        return bool(((steps >= 0).all() or (steps <= 0).all()) and not steps[is_tied].any())

    def _is_smooth_function(self, of: np.ndarray, result: np.ndarray) -> bool:
        """Whether ``result`` is one smooth function of ``of``, plus a constant for each subject."""
        if len(np.unique(of)) < _FEWEST_VALUES or np.count_nonzero(~self.is_first) < 4 * _DEGREE:
            return False
        scaled = 2 * (of - of.min()) / np.ptp(of) - 1
        powers = np.polynomial.legendre.legvander(scaled, _DEGREE)[:, 1:]
        return _is_explained(self.changes(result), self.changes(powers))

    def _is_locally_quadratic(self) -> bool:
        """Whether the parabola through any three of a subject's four consecutive rows passes through the other."""
        rows = np.flatnonzero(self.subject[3:] == self.subject[:-3])[:, None] + np.arange(4)
        rows = rows[np.ptp(self.values[rows], axis=1) > 0]
        if len(rows) < _FEWEST_CHANGES:
            return False
        t = self.t[rows]
        differences = self.values[rows]
        for order in (1, 2, 3):  # Newton's divided differences
            differences = np.diff(differences, axis=1) / (t[:, order:] - t[:, :-order])
        cubic_part = np.abs(differences[:, 0]) * np.ptp(t, axis=1) ** 3
        return bool(np.mean(cubic_part < 0.01 * np.ptp(self.values[rows], axis=1)) > 0.9)

    def move_with_time(self) -> bool:
        """Whether the column is a function of time and of constants of the subject."""
        if self.rate is not None:
            return True
        if not self._varies or len(self._levels) <= _FEWEST_VALUES:
            return False
        return (
            self._is_monotone_in_time()
            or self._is_locally_quadratic()
            or self._is_smooth_function(self.t, self.values)
            or self._is_smooth_function(self.values, self.t)
        )
