"""A marker's columns at any time: their value, slope, or area from the origin."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..formula.columns import Columns
from ..formula.expressions import Frame, take
from ..formula.labels import Labels, as_labels
from . import checks
from .checks import Rows
from .events import EventDesign
from .markers import MarkerDesign
from .nodes import TimeRule, by_subject, cut_at
from .rows import Source, rank_in_runs, sort_order, starts_of_runs
from .smoothness import Roughness, find_switches, roughness

_AREA_LEVEL = 3


@dataclass(frozen=True)
class History:
    """Covariates by subject. Each row holds from its time until the next; a subject's first holds from the origin."""

    subject: np.ndarray
    since: np.ndarray
    frame: Frame

    @cached_property
    def keys(self) -> np.ndarray:
        return by_subject(self.subject, self.since)

    def rows(self, subject: np.ndarray, t: np.ndarray) -> np.ndarray:
        """The row in force just before each time, as a hazard may only depend on the past."""
        if not self.frame:
            return np.zeros(len(t), dtype=np.intp)
        return np.maximum(
            np.searchsorted(self.keys, by_subject(subject, t)) - 1, np.searchsorted(self.subject, subject)
        )


def _join(pieces: list[Any]) -> Any:
    if not any(isinstance(values, Labels) for values in pieces):
        return np.concatenate(pieces)
    return as_labels(np.concatenate([as_labels(values).objects() for values in pieces]))


def _known_rows(source: Source, columns: list[str], candidates: np.ndarray, required: list[str]) -> np.ndarray:
    if not set(columns) <= source.table.columns.keys():
        return candidates[:0]
    return candidates[~source.table.missing(required)[candidates]]


def covariate_history(marker: MarkerDesign, columns: list[str], event: EventDesign) -> History:
    """From the marker's table, also where the marker itself is missing; failing that, from the event's."""
    source, origin, follow_up = marker.source, marker.source.origin, event.follow_up
    if not columns:
        return History(np.zeros(1, dtype=np.intp), np.full(1, origin), {})
    # A column that is missing in measured rows is one that the formula tests for missing.
    required = [column for column in columns if not source.table.missing([column])[marker.table_rows].any()]
    own = _known_rows(source, columns, np.flatnonzero(source.subject >= 0), [*required, source.time])
    lacking = ~np.isin(follow_up.subject, source.subject[own])
    lent = np.isin(follow_up.table_rows, _known_rows(event.source, columns, follow_up.table_rows[lacking], required))
    unknown = np.setdiff1d(follow_up.subject[lacking], follow_up.subject[lent])
    checks.curve_has_covariates(marker.name, columns, Rows(source.roster.ids, unknown))

    subject = np.append(source.subject[own], follow_up.subject[lent])
    since = np.append(source.table[source.time][own], follow_up.start[lent])
    frame = source.table.frame(columns, own)
    if lent.any():
        borrowed = event.source.table.frame(columns, follow_up.table_rows[lent])
        frame = {column: _join([frame[column], borrowed[column]]) for column in columns}
    ties = [values.codes if isinstance(values, Labels) else values for values in frame.values()]
    order = sort_order(subject, since, *ties)
    order = order[starts_of_runs(len(order), [subject[order], *take(frame, order).values()])]
    first = starts_of_runs(len(order), [subject[order]])
    return History(subject[order], np.where(first, origin, np.maximum(since[order], origin)), take(frame, order))


@dataclass(frozen=True, eq=False)
class Curve:
    columns: Columns
    history: History
    origin: float
    end: float

    @cached_property
    def roughness(self) -> Roughness:
        return roughness([self.columns], self.origin, self.end)

    @cached_property
    def _until(self) -> np.ndarray:
        subject, since = self.history.subject, np.minimum(self.history.since, self.end)
        return np.append(np.where(subject[1:] == subject[:-1], since[1:], self.end), self.end)

    @cached_property
    def breaks(self) -> np.ndarray:
        """Each subject's own points of change, keyed by subject."""
        history = self.history
        found = [history.keys[history.since > self.origin]]
        for switch in self.roughness.switches:
            rows, t = find_switches(
                switch, history.frame, self.columns.time, np.minimum(history.since, self.end), self._until
            )
            found.append(by_subject(history.subject[rows], t))
        return np.unique(np.concatenate(found))

    def __call__(self, subject: np.ndarray, t: np.ndarray, order: int) -> np.ndarray:
        rows, frame = self.history.rows(subject, t), self.history.frame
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
        for later in range(1, rank.max() + 1):
            rows = np.flatnonzero(rank == later)
            earlier[:, rows] = earlier[:, rows - 1] + areas[:, rows - 1]
        return earlier

    def _area(self, rows: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        if self.columns.has_exact_integrals:
            return self.columns.integrals(self.history.frame, rows, start, stop)
        subject = self.history.subject[rows]
        own = cut_at(by_subject(subject, start), by_subject(subject, stop), self.breaks)
        pieces = cut_at(own.start.imag, own.stop.imag, self.roughness.knots)
        rule = TimeRule(self.origin, self.end, self.roughness.knots, self.roughness.singular)
        piece, t, weights = rule.nodes(pieces.start, pieces.stop, _AREA_LEVEL)
        owner = own.owner[pieces.owner[piece]]
        values = self.columns.at_times(self.history.frame, rows[owner], t) * weights
        return np.array([np.bincount(owner, column, len(rows)) for column in values]).reshape(len(values), len(rows))
