"""One event's log hazard for a cohort: where it is smooth, and the values of its columns at any time.

There are two time scales. The markers run in the model's time, t. The event's own formula runs on the event's clock,
which is t too, or with ``gap_time`` the time since the subject's last event or since entering the state.
"""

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
from .features import Feature
from .hazard_columns import HazardColumns
from .predictor_columns import PredictorColumns
from .smoothness import find_switches, roughness

POINTS_IN_A_BATCH = 1 << 15  # the points of a batch are evaluated at once, so this bounds the temporary memory


class HazardPoints(NamedTuple):
    """Times at which a hazard is to be evaluated. Every field has one entry a point."""

    subject: np.ndarray
    row: np.ndarray  # the row of the follow-up whose covariates hold
    t: np.ndarray  # in the model's time
    clock: np.ndarray  # on the event's clock
    weight: np.ndarray  # in a quadrature over time

    def batches(self) -> Iterator[tuple[slice, "HazardPoints"]]:
        """Yields the points in batches, each with its place among them all."""
        for start in range(0, len(self.t), POINTS_IN_A_BATCH):
            batch = slice(start, start + POINTS_IN_A_BATCH)
            yield batch, HazardPoints(*(values[batch] for values in self))


def _union(arrays: list[np.ndarray]) -> np.ndarray:
    """Returns the sorted distinct values in some arrays, which are mostly empty."""
    filled = [array for array in arrays if len(array)]
    return np.unique(np.concatenate(filled)) if filled else np.empty(0)


def _stacked(blocks: list[np.ndarray]) -> np.ndarray:
    """Joins some (columns, points) matrices, without a copy if only one of them has columns."""
    filled = [block for block in blocks if len(block)]
    return filled[0] if len(filled) == 1 else np.concatenate(blocks)


class Hazard:
    """One event's columns, together with the subjects and the follow-up for which they are evaluated.

    Fitting, residuals, prediction and simulation all integrate a hazard in the same way: `cut` the episodes into
    segments, put the nodes of `rule` on those, turn them into `points`, and take `columns_at` the points. The follow-up
    in ``rows`` may reach past the fitted one.
    """

    def __init__(self, columns: HazardColumns, cohort: Cohort, rows: FollowUp, origin: float) -> None:
        event = columns.event
        self.columns = columns
        self.event = event
        self.cohort = cohort
        self.rows = rows
        self.episodes = find_episodes(rows, origin, event.reader.conditions_on_entry)

        # The curves of the linked markers, by marker
        end = max(event.end, float(rows.stop.max(initial=-np.inf)))
        self._random_curves: dict[int, Curve] = {}
        self._mean_curves: dict[int, Curve] = {}
        self._sigma_curves: dict[int, Curve] = {}  # the fixed part of the log residual standard deviation
        self._delayed_curves: set[tuple[Curve, float]] = set()  # each curve, with each delay at which it is read
        for feature, _ in columns.association_bases:
            if feature.follows_curve:
                history = cohort.random_histories[feature.part]
                curve = Curve(columns.markers[feature.part].random, history, origin, end)
                self._add_curve(self._random_curves, feature, curve)
        for placed in columns.with_means:
            if placed.feature.has_mean:
                curve = Curve(placed.mean, cohort.fixed_histories[placed.feature.part], origin, end)
                self._add_curve(self._curves_of_means(placed.feature), placed.feature, curve)
        self._require_covariates_of_curves()

        # Where the event's formula and the markers' curves are not smooth
        clock_zero, fitted_clock_end = event.clock_range
        clock_end = max(fitted_clock_end, float(on_event_clock(rows, rows.stop).max(initial=-np.inf)))
        self._formula_roughness = roughness([event.fixed, event.offsets, event.multipliers], clock_zero, clock_end)
        self._curve_knots = _union([curve.knots_after(delay) for curve, delay in self._delayed_curves])

        knots = self._formula_roughness.knots
        if not event.reader.options.gap_time:  # only then are the curves' knots at the same clock for everyone
            knots = _union([knots, self._curve_knots])
        singular = self._formula_roughness.singular or any(curve.roughness.singular for curve in self._curves)
        self.rule = TimeRule(clock_zero, clock_end, knots, singular)

    def _add_curve(self, curves: dict[int, Curve], feature: Feature, curve: Curve) -> None:
        """Keeps a curve for the feature's marker, unless there is one, and notes when the feature reads it."""
        kept = curves.setdefault(feature.part, curve)
        self._delayed_curves.update((kept, delay) for delay in feature.delays)

    def _curves_of_means(self, feature: Feature) -> dict[int, Curve]:
        """Returns the curves, by marker, among which a feature's fixed part is."""
        return self._sigma_curves if feature.is_variability else self._mean_curves

    @property
    def _curves(self) -> list[Curve]:
        return [*self._random_curves.values(), *self._mean_curves.values(), *self._sigma_curves.values()]

    def _require_covariates_of_curves(self) -> None:
        """Refuses subjects who are followed for the event, but lack a covariate of a linked marker's curve."""
        for marker, curve in (*self._random_curves.items(), *self._mean_curves.items(), *self._sigma_curves.items()):
            covariates = list(curve.history.frame)
            if not covariates:
                continue
            lacking = np.setdiff1d(self.rows.subject, curve.history.subject)
            checks.curve_has_covariates(self.columns.markers[marker].name, covariates, self.cohort.row_labels(lacking))

    def _clock_start(self, row: np.ndarray) -> np.ndarray | float:
        """Returns the model's time less the event's clock, for these rows of the follow-up."""
        return self.rows.frame[LAST_EVENT][row] if LAST_EVENT in self.rows.frame else 0.0

    def _subject_breaks(self, episodes: Episodes) -> np.ndarray:
        """Returns, as sorted `subject_time_keys`, the kinks and jumps whose times depend on a subject's covariates."""
        breaks = [curve.breaks_after(delay) for curve, delay in self._delayed_curves]
        clock_start = self._clock_start(episodes.row)
        for switch in self._formula_roughness.switches:
            frame = take(self.rows.frame, episodes.row)
            episode, clock = find_switches(
                switch, frame, self.event.fixed.time, episodes.start - clock_start, episodes.stop - clock_start
            )
            t = clock + self._clock_start(episodes.row[episode])
            breaks.append(subject_time_keys(episodes.subject[episode], t))
        return _union(breaks)

    def cut(self, episodes: Episodes) -> Episodes:
        """Cuts episodes into segments, wherever anything in the hazard is not smooth.

        The episodes are in the model's time, and the segments are on the event's clock.
        """
        if self.event.reader.options.gap_time:  # the curves' knots are in the model's time, so the rule lacks them
            episodes = episodes.subintervals(*cut_at(episodes.start, episodes.stop, self._curve_knots))

        breaks = self._subject_breaks(episodes)
        if len(breaks):
            episode, start_keys, stop_keys = cut_at(
                subject_time_keys(episodes.subject, episodes.start),
                subject_time_keys(episodes.subject, episodes.stop),
                breaks,
            )
            episodes = episodes.subintervals(episode, start_keys.imag, stop_keys.imag)  # a key is subject + time j

        clock_start = self._clock_start(episodes.row)
        return episodes.subintervals(
            *cut_at(episodes.start - clock_start, episodes.stop - clock_start, self.rule.knots)
        )

    @cached_property
    def segments(self) -> Episodes:
        """All the follow-up, as intervals on the event's clock within which the hazard is smooth."""
        return self.cut(self.episodes)

    def node_counts(self, level: int) -> np.ndarray:
        """Returns the number of nodes in each of the `segments`, at a level of refinement."""
        return self.rule.counts(self.segments.start, self.segments.stop, level)

    @cached_property
    def varies_with_time_alone(self) -> bool:
        """Whether all subjects have the same `varying_columns_at` any one reading of the event's clock."""
        event = self.event
        if event.reader.options.gap_time and self._curves:
            return False
        column_sets = [self.columns.varying, event.offsets, event.multipliers]
        column_sets += [curve.columns for curve in self._curves]
        return all(columns.variables <= {columns.time} for columns in column_sets)

    def points(self, row: np.ndarray, clock: np.ndarray, weight: np.ndarray) -> HazardPoints:
        """Returns the points at these times on the event's clock, under these rows of the follow-up."""
        t = clock + self._clock_start(row) if self.event.reader.options.gap_time else clock
        return HazardPoints(self.rows.subject[row], row, t, clock, weight)

    def rough_node_count(self) -> float:
        """Estimates the number of nodes at level 1 of refinement, without making segments that might not fit in memory.

        Like `TimeRule.counts`, it allows some nodes for each segment and some in proportion to its length.
        """
        start = self.episodes.start - self._clock_start(self.episodes.row)
        stop = self.episodes.stop - self._clock_start(self.episodes.row)
        n_cuts = (np.searchsorted(self.rule.knots, stop) - np.searchsorted(self.rule.knots, start)).sum()
        n_segments = len(start) + n_cuts
        return float(4.5 * n_segments + 6 * (stop - start).sum() / (self.rule.end - self.rule.origin))

    @cached_property
    def observed(self) -> HazardPoints:
        """The events whose time is known, which leaves out the interval-censored ones."""
        rows = self.rows
        row = np.flatnonzero(rows.status & (rows.left == rows.stop))
        clock = on_event_clock(rows, rows.stop)[row]
        return HazardPoints(rows.subject[row], row, rows.stop[row], clock, np.ones(len(row)))

    @cached_property
    def constant_z(self) -> np.ndarray:
        """The constant columns of z in the user's units, as (columns, rows of the follow-up)."""
        matrix = self.columns.constant.at_rows(self.rows.frame, len(self.rows))
        checks.values_are_finite(self.columns.constant.names, matrix, self.cohort.row_labels(self.rows.subject))
        return matrix

    def _formula_at(self, columns: Columns, points: HazardPoints, when: str) -> np.ndarray:
        """Evaluates some columns of the event's formula, as (columns, points). They must be finite."""
        if not columns.products:
            return np.empty((0, len(points.t)))
        matrix = columns.at_times(self.rows.frame, points.row, points.clock)
        checks.values_are_finite(columns.names, matrix, self.cohort.row_labels(points.subject), when)
        return matrix

    def _feature_at(self, curves: dict[int, Curve], feature: Feature, points: HazardPoints, when: str) -> np.ndarray:
        """Evaluates a feature of a marker's columns, as (columns, points). They must be finite."""
        if not feature.has_mean:
            return np.ones((1, len(points.t)))
        curve = curves[feature.part]
        matrix = curve.feature(feature, points.subject, points.t)
        names = [f"a marker's {name}" for name in curve.columns.names]
        checks.values_are_finite(names, matrix, self.cohort.row_labels(points.subject), when)
        return matrix

    def varying_columns_at(self, points: HazardPoints, when: str = " during follow-up") -> PredictorColumns:
        """Does what `columns_at` does, but leaves out the constant columns of z."""
        columns = self.columns
        z = [self._formula_at(columns.varying, points, when)]
        multipliers = self._formula_at(self.event.multipliers, points, when) if columns.has_interactions else None

        random_columns = [np.ones((int(self.event.has_frailty), len(points.t)))]
        for basis in columns.association_bases:
            of_basis = self._feature_at(self._random_curves, basis.feature, points, when)
            if basis.multiplier is not None and multipliers is not None:
                of_basis = of_basis * multipliers[basis.multiplier]
            random_columns.append(of_basis)

        for placed in columns.with_means:
            mean = self._feature_at(self._curves_of_means(placed.feature), placed.feature, points, when)
            if placed.multiplier is not None and multipliers is not None:
                mean = mean * multipliers[placed.multiplier]
            z.append(mean)

        offset = self._formula_at(self.event.offsets, points, when).sum(axis=0)
        return PredictorColumns(_stacked(z), _stacked(random_columns), offset)

    def columns_at(self, points: HazardPoints, when: str = " during follow-up") -> PredictorColumns:
        """Returns z, the random columns and the offset, in the user's units and in the order of `HazardColumns`.

        ``when`` says what the points are, in the message about a value that is not finite.
        """
        constant_z = self.constant_z.take(points.row, axis=1)
        varying_z, random_columns, offset = self.varying_columns_at(points, when)
        return PredictorColumns(np.concatenate([constant_z, varying_z]), random_columns, offset)

    def columns_at_events(self) -> Iterator[tuple[HazardPoints, PredictorColumns]]:
        """Yields the `observed` events in batches, with the columns there."""
        for _, points in self.observed.batches():
            yield points, self.columns_at(points, " at the event time")
