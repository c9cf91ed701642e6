"""A marker's columns at any time: their value, their slope, or their area from the origin.

This is the one place that computes what an association means. A marker's curve is linear in its coefficients, so the
curve's slope or area has the same coefficients, and the slopes or areas of its columns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.cohort import History
from ..data.histories import from_origin
from ..data.runs import first_rows, rank_in_runs, row_in_force, subject_time_keys
from ..formula.columns import Columns
from ..quadrature.time_nodes import TimeRule, cut_at
from .features import Feature
from .smoothness import Roughness, find_switches, roughness

# The orders of the derivative in time
VALUE = 0
SLOPE = 1
AREA = -1
ORDER_OF_KIND = {"value": VALUE, "slope": SLOPE, "area": AREA, "change": VALUE, "variability": VALUE}  # of a `Feature`

_AREA_LEVEL = 3  # the refinement of the nodes for an area that has no closed form
_SLOPE_STEP = 1e-5  # of a central difference, as a share of the time over which the curve may change


@dataclass(frozen=True, eq=False)
class Curve:
    """Some columns of a marker, as functions of time for every subject of a cohort."""

    columns: Columns
    covariates: History  # of those columns
    origin: float
    end: float  # the last time at which the curve is needed

    @cached_property
    def history(self) -> History:
        """The covariates from the origin on. Without any, one row serves every subject."""
        if self.covariates.frame:
            return from_origin(self.covariates, self.origin)
        return History(np.zeros(1, dtype=np.intp), {}, np.full(1, self.origin))

    @cached_property
    def roughness(self) -> Roughness:
        """Where the columns are not smooth in time."""
        return roughness([self.columns], self.origin, self.end)

    @cached_property
    def breaks(self) -> np.ndarray:
        """The times at which a subject's covariates or switches change, as sorted `subject_time_keys`."""
        history = self.history
        if not history.frame:  # the switches' times depend on covariates too
            return np.empty(0, dtype=complex)
        breaks = [history.keys[history.since > self.origin]]
        for switch in self.roughness.switches:
            rows, t = find_switches(switch, history.frame, self.columns.time, self._row_starts(), self._row_stops)
            breaks.append(subject_time_keys(history.subject[rows], t))
        return np.unique(np.concatenate(breaks))

    def __call__(self, subject: np.ndarray, t: np.ndarray, order: int) -> np.ndarray:
        """Returns the columns' VALUE, SLOPE or AREA for each pair of a subject and a time, as (columns, points)."""
        rows = self._rows_in_force(subject, t)
        if order == VALUE:
            return self.columns.at_times(self.history.frame, rows, t)
        if order == SLOPE:
            # A curve that may be singular at the origin changes the faster, the nearer it is to it.
            time_scale = np.where(self.roughness.singular & (t > self.origin), t - self.origin, self.end - self.origin)
            step = np.maximum(_SLOPE_STEP * time_scale, 4 * np.spacing(t))
            return self.columns.slopes(self.history.frame, rows, t, step)
        assert order == AREA
        return self._area_before_rows[:, rows] + self._area(rows, self.history.since[rows], t)

    def feature(self, feature: Feature, subject: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Returns a feature of the columns, without its weight, as (columns, points)."""

        def read_before(delay: float) -> np.ndarray:
            return self(subject, np.maximum(t - delay, self.origin) if delay else t, ORDER_OF_KIND[feature.kind])

        latest = read_before(feature.lag)
        if feature.kind == "change" or np.isfinite(feature.window):
            return latest - read_before(feature.lag + feature.window)
        return latest

    def knots_after(self, delay: float) -> np.ndarray:
        """Returns the times at which the curve, read so long before, is not smooth for any subject."""
        if not delay:
            return self.roughness.knots
        knots = np.append(self.origin, self.roughness.knots) + delay
        return knots[knots < self.end]

    def breaks_after(self, delay: float) -> np.ndarray:
        """Returns the `breaks` of the curve when it is read so long before."""
        return self.breaks + 1j * delay if delay else self.breaks  # a key is subject + time j

    def _rows_in_force(self, subject: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Returns the row of the history that holds just before each time, as a hazard may only depend on the past."""
        if not self.history.frame:
            return np.zeros(len(t), dtype=np.intp)
        return row_in_force(self.history.keys, subject, t, just_before=True)

    def _row_starts(self) -> np.ndarray:
        """Returns the time from which each row of the history holds, or the end if that comes first."""
        return np.minimum(self.history.since, self.end)

    @cached_property
    def _row_stops(self) -> np.ndarray:
        """The time until which each row of the history holds: the start of the subject's next, or else the end."""
        subject = self.history.subject
        stops = np.full(len(subject), self.end, dtype=float)
        stops[:-1] = np.where(subject[1:] == subject[:-1], self._row_starts()[1:], self.end)
        return stops

    @cached_property
    def _area_before_rows(self) -> np.ndarray:
        """The area from the origin to the start of each row of the history, as (columns, rows)."""
        history = self.history
        area_of_rows = self._area(np.arange(len(history.since)), self._row_starts(), self._row_stops)
        area_before = np.zeros_like(area_of_rows)
        rank_in_subject = rank_in_runs(first_rows(history.subject))
        for rank in range(1, rank_in_subject.max(initial=0) + 1):
            rows = np.flatnonzero(rank_in_subject == rank)
            area_before[:, rows] = area_before[:, rows - 1] + area_of_rows[:, rows - 1]
        return area_before

    def _area(self, rows: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Integrates the columns over intervals that each lie within a row of the history, as (columns, intervals)."""
        if self.columns.has_exact_integrals:
            return self.columns.integrals(self.history.frame, rows, start, stop)

        # Cut the intervals at their subjects' breaks, and then at the knots that all share. A key is subject + time j.
        subject = self.history.subject[rows]
        between_breaks = cut_at(subject_time_keys(subject, start), subject_time_keys(subject, stop), self.breaks)
        segments = cut_at(between_breaks.start.imag, between_breaks.stop.imag, self.roughness.knots)

        rule = TimeRule(self.origin, self.end, self.roughness.knots, self.roughness.singular)
        segment, t, weights = rule.nodes(segments.start, segments.stop, _AREA_LEVEL)
        interval = between_breaks.owner[segments.owner[segment]]
        weighted = self.columns.at_times(self.history.frame, rows[interval], t) * weights
        areas = [np.bincount(interval, column, len(rows)) for column in weighted]
        return np.array(areas).reshape(len(weighted), len(rows))
