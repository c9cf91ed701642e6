"""A marker's columns at any time: their value, slope, or area from the origin."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..data.cohort import History
from ..data.histories import from_origin
from ..data.runs import rank_in_runs, row_in_force, starts_of_runs, subject_time_keys
from ..formula.columns import Columns
from ..quadrature.time_nodes import TimeRule, cut_at
from .smoothness import Roughness, find_switches, roughness

_AREA_LEVEL = 3


@dataclass(frozen=True, eq=False)
class Curve:
    columns: Columns
    covariates: History
    origin: float
    end: float

    @cached_property
    def history(self) -> History:
        """Without covariates, one row serves every subject."""
        return (
            from_origin(self.covariates, self.origin)
            if self.covariates.frame
            else History(np.zeros(1, dtype=np.intp), {}, np.full(1, self.origin))
        )

    def _rows(self, subject: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The row in force just before each time, as a hazard may only depend on the past."""
        history = self.history
        if not history.frame:
            return np.zeros(len(t), dtype=np.intp)
        return row_in_force(history.keys, subject, t, just_before=True)

    @cached_property
    def roughness(self) -> Roughness:
        return roughness([self.columns], self.origin, self.end)

    @cached_property
    def _until(self) -> np.ndarray:
        subject, since = self.history.subject, np.minimum(self.history.since, self.end)
        return np.append(np.where(subject[1:] == subject[:-1], since[1:], self.end), self.end)[: len(since)]

    @cached_property
    def breaks(self) -> np.ndarray:
        """Each subject's own points of change, keyed by subject."""
        history = self.history
        found = [history.keys[history.since > self.origin]]
        for switch in self.roughness.switches:
            rows, t = find_switches(
                switch, history.frame, self.columns.time, np.minimum(history.since, self.end), self._until
            )
            found.append(subject_time_keys(history.subject[rows], t))
        return np.unique(np.concatenate(found))

    def __call__(self, subject: np.ndarray, t: np.ndarray, order: int) -> np.ndarray:
        rows, frame = self._rows(subject, t), self.history.frame
        if order == 0:
            return self.columns.at_times(frame, rows, t)
        if order == 1:
            reach = np.where(self.roughness.singular & (t > self.origin), t - self.origin, self.end - self.origin)
            return self.columns.slopes(frame, rows, t, np.maximum(1e-5 * reach, 4 * np.spacing(t)))
        return self._earlier_area[:, rows] + self._area(rows, self.history.since[rows], t)

    @cached_property
    def _earlier_area(self) -> np.ndarray:
        """From the origin to the start of each row of the history."""
        history = self.history
        areas = self._area(np.arange(len(history.since)), np.minimum(history.since, self.end), self._until)
        earlier, rank = np.zeros_like(areas), rank_in_runs(starts_of_runs(len(history.since), [history.subject]))
        for later in range(1, rank.max(initial=0) + 1):
            rows = np.flatnonzero(rank == later)
            earlier[:, rows] = earlier[:, rows - 1] + areas[:, rows - 1]
        return earlier

    def _area(self, rows: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        if self.columns.has_exact_integrals:
            return self.columns.integrals(self.history.frame, rows, start, stop)
        subject = self.history.subject[rows]
        own = cut_at(subject_time_keys(subject, start), subject_time_keys(subject, stop), self.breaks)
        pieces = cut_at(own.start.imag, own.stop.imag, self.roughness.knots)
        rule = TimeRule(self.origin, self.end, self.roughness.knots, self.roughness.singular)
        piece, t, weights = rule.nodes(pieces.start, pieces.stop, _AREA_LEVEL)
        owner = own.owner[pieces.owner[piece]]
        values = self.columns.at_times(self.history.frame, rows[owner], t) * weights
        return np.array([np.bincount(owner, column, len(rows)) for column in values]).reshape(len(values), len(rows))
