"""One event's log hazard for a cohort: where it is smooth, and its columns at any time."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..data import checks
from ..data.cohort import LAST_EVENT, Cohort, FollowUp
from ..data.runs import subject_time_keys
from ..formula.columns import Columns
from ..formula.expressions import take
from ..quadrature.time_nodes import TimeRule, cut_at
from .curves import Curve
from .episodes import Episodes, find_episodes
from .events import on_event_clock
from .hazard_columns import HazardColumns
from .predictor_columns import PredictorColumns
from .smoothness import find_switches, roughness

POINTS_IN_A_BLOCK = 1 << 15  # points evaluated at once, which bounds the temporary memory


class HazardPoints(NamedTuple):
    subject: np.ndarray
    row: np.ndarray  # of the follow-up
    t: np.ndarray
    clock: np.ndarray  # t itself, or the gap since the last event
    weight: np.ndarray

    def blocks(self) -> Iterator[tuple[slice, "HazardPoints"]]:
        for start in range(0, len(self.t), POINTS_IN_A_BLOCK):
            own = slice(start, start + POINTS_IN_A_BLOCK)
            yield own, HazardPoints(*(values[own] for values in self))


class Hazard:
    def __init__(self, columns: HazardColumns, cohort: Cohort, rows: FollowUp, origin: float) -> None:
        """The follow-up may reach past the fitted one."""
        self.columns, self.event, self.cohort, self.rows = columns, columns.event, cohort, rows
        event, end = self.event, max(self.event.end, float(rows.stop.max(initial=-np.inf)))
        self.episodes = find_episodes(rows, origin, event.reader.conditions_on_entry)
        self._random = {
            trace.marker: Curve(
                columns.markers[trace.marker].random, cohort.random_histories[trace.marker], origin, end
            )
            for trace in columns.association_bases
        }
        self._means = {
            link.marker: Curve(own, cohort.fixed_histories[link.marker], origin, end)
            for link, own in zip(event.associations, columns.means, strict=False)
        }
        for marker, curve in (*self._random.items(), *self._means.items()):
            lacking = np.setdiff1d(rows.subject, curve.history.subject) if curve.history.frame else rows.subject[:0]
            checks.curve_has_covariates(
                columns.markers[marker].name, [*curve.history.frame], cohort.row_labels(lacking)
            )

        zero, last = (
            event.clock_range[0],
            max(event.clock_range[1], float(on_event_clock(rows, rows.stop).max(initial=-np.inf))),
        )
        self._own = roughness([event.fixed, event.offsets, event.multipliers], zero, last)
        of_curves = [curve.roughness for curve in self._curves]
        self._curve_knots = np.unique(np.concatenate([[], *(own.knots for own in of_curves)]))
        knots = self._own.knots if event.reader.options.gap_time else np.union1d(self._own.knots, self._curve_knots)
        self.rule = TimeRule(zero, last, knots, any(own.singular for own in (self._own, *of_curves)))

    @property
    def _curves(self) -> list[Curve]:
        return [*self._random.values(), *self._means.values()]

    def _shift(self, row: np.ndarray) -> np.ndarray | float:
        """The time less the clock."""
        return self.rows.frame[LAST_EVENT][row] if LAST_EVENT in self.rows.frame else 0.0

    def cut(self, episodes: Episodes) -> Episodes:
        """Cuts stretches wherever anything in the hazard is not smooth. The result is on the event's clock."""
        if self.event.reader.options.gap_time:
            episodes = episodes.part(*cut_at(episodes.start, episodes.stop, self._curve_knots))
        breaks, shift = (
            [np.empty(0, dtype=complex), *(curve.breaks for curve in self._curves)],
            self._shift(episodes.row),
        )
        for switch in self._own.switches:
            frame, time = take(self.rows.frame, episodes.row), self.event.fixed.time
            own, t = find_switches(switch, frame, time, episodes.start - shift, episodes.stop - shift)
            breaks.append(subject_time_keys(episodes.subject[own], t + self._shift(episodes.row[own])))
        if len(points := np.unique(np.concatenate(breaks))):
            ends = (subject_time_keys(episodes.subject, t) for t in (episodes.start, episodes.stop))
            owner, start, stop = cut_at(next(ends), next(ends), points)
            episodes = episodes.part(owner, start.imag, stop.imag)
        shift = self._shift(episodes.row)
        return episodes.part(*cut_at(episodes.start - shift, episodes.stop - shift, self.rule.knots))

    @cached_property
    def segments(self) -> Episodes:
        return self.cut(self.episodes)

    def points(self, row: np.ndarray, clock: np.ndarray, weight: np.ndarray) -> HazardPoints:
        t = clock + self._shift(row) if self.event.reader.options.gap_time else clock
        return HazardPoints(self.rows.subject[row], row, t, clock, weight)

    def rough_node_count(self) -> float:
        """At the first level of refinement. It makes no segments, which might not fit in memory."""
        start, stop = (t - self._shift(self.episodes.row) for t in (self.episodes.start, self.episodes.stop))
        n_pieces = len(start) + (np.searchsorted(self.rule.knots, stop) - np.searchsorted(self.rule.knots, start)).sum()
        return float(4.5 * n_pieces + 6 * (stop - start).sum() / (self.rule.end - self.rule.origin))

    @cached_property
    def observed(self) -> HazardPoints:
        """The events whose time is known."""
        rows = self.rows
        own = np.flatnonzero(rows.status & (rows.left == rows.stop))
        return HazardPoints(
            rows.subject[own], own, rows.stop[own], on_event_clock(rows, rows.stop)[own], np.ones(len(own))
        )

    @cached_property
    def constant_z(self) -> np.ndarray:
        """(constant columns, rows of the follow-up)"""
        matrix = self.columns.constant.at_rows(self.rows.frame, len(self.rows))
        checks.values_are_finite(self.columns.constant.names, matrix, self.cohort.row_labels(self.rows.subject))
        return matrix

    def _evaluate(self, columns: Columns, points: HazardPoints, when: str) -> np.ndarray:
        matrix = columns.at_times(self.rows.frame, points.row, points.clock)
        checks.values_are_finite(columns.names, matrix, self.cohort.row_labels(points.subject), when)
        return matrix

    def _trace(self, curve: Curve, order: int, points: HazardPoints, when: str) -> np.ndarray:
        values, names = curve(points.subject, points.t, order), [f"a marker's {label}" for label in curve.columns.names]
        checks.values_are_finite(names, values, self.cohort.row_labels(points.subject), when)
        return values

    def columns_at(self, points: HazardPoints, when: str = " during follow-up") -> PredictorColumns:
        """z, the candidates for phi, and the offset; as (columns, points) and in the user's units."""
        columns = self.columns
        z = [self.constant_z.take(points.row, axis=1), self._evaluate(columns.varying, points, when)]
        candidates = np.ones((columns.n_random_columns, len(points.t)))
        multipliers = self._evaluate(self.event.multipliers, points, when) if columns.interacts else None
        for trace, own in columns.association_bases.items():
            candidates[own] = self._trace(self._random[trace.marker], trace.order, points, when)
            if trace.multiplier is not None and multipliers is not None:
                candidates[own] *= multipliers[trace.multiplier]
        for place, link in enumerate(self.event.associations[: len(columns.means)]):
            means = self._trace(self._means[link.marker], link.order, points, when)
            z.append(means if multipliers is None else means * multipliers[place])
        offset = self._evaluate(self.event.offsets, points, when).sum(axis=0)
        return PredictorColumns(np.concatenate(z), candidates, offset)
