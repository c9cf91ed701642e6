"""Counts and ranges of the data. Each shard summarises its own rows, and the summaries are added with ``+``."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from operator import add, or_
from typing import Any, ClassVar, TypeVar

import numpy as np

from ..data.cohort import LAST_EVENT, UNIT, Cohort, FollowUp, Measurements
from ..data.runs import differs_from_previous, first_rows, subject_time_keys
from ..data.units import first_of_units, match_units
from .at_risk import Periods, join_periods, periods_at_risk
from .schedule import find_schedule

_Summary = TypeVar("_Summary", bound="_Additive")


class _Additive:
    """Lets two summaries be added, field by field."""

    _COMBINE: ClassVar[dict[str, Callable[[Any, Any], Any]]] = {}  # by name, for the fields that are not sums

    def __add__(self: _Summary, other: _Summary) -> _Summary:
        combined = {}
        for field in fields(self):  # type: ignore[arg-type]
            combine = self._COMBINE.get(field.name, add)
            combined[field.name] = combine(getattr(self, field.name), getattr(other, field.name))
        return type(self)(**combined)


def _add_each(first: list[_Summary], second: list[_Summary]) -> list[_Summary]:
    """Adds two shards' summaries of each part."""
    return list(map(add, first, second))


@dataclass(frozen=True)
class MarkerSummary(_Additive):
    """The counts and the range of one marker's measurements."""

    n_rows: int
    n_subjects: int  # with a measurement
    n_censored: int  # measurements beyond a detection limit
    weight: float  # of all its measurements, each of which has its subject's
    gaussian_weight: float  # of those that are not density terms
    first_time: float
    last_time: float

    _COMBINE: ClassVar = {"first_time": min, "last_time": max}


@dataclass(frozen=True)
class EventSummary(_Additive):
    """The counts and the range of one event's follow-up."""

    n_rows: int
    n_subjects: int  # with follow-up
    n_events: int
    n_interval_censored: int  # events known only to lie in an interval
    n_late_entries: int  # subjects, or units if it has them, whose follow-up starts after the origin
    weight: float  # of all its events, each of which has its subject's
    time_at_risk: float
    first_clock: float  # the earliest start, on the event's clock
    last_clock: float  # the latest stop, on the event's clock
    end: float  # the latest stop, in the model's time
    changing: frozenset[str]  # the covariates that change within a subject, or differ between their units
    at_risk: Periods = ()  # when anyone was at risk, on the event's clock; empty if not recorded
    first_event: float = np.inf  # its time; infinite if not recorded
    n_units: int = 0  # with follow-up; zero without unit=

    _COMBINE: ClassVar = {
        "first_clock": min,
        "last_clock": max,
        "end": max,
        "changing": or_,
        "at_risk": join_periods,
        "first_event": min,
    }


@dataclass(frozen=True)
class DataSummary(_Additive):
    """What the design, its checks and the reports need to know of all the subjects together."""

    n_subjects: int
    n_weighted: int  # subjects with a positive weight
    total_weight: float
    has_weights: bool  # whether any weight is other than one
    measured_together: np.ndarray  # (markers, markers): whether two share a visit
    n_followed_after_terminal: int  # subjects followed for one terminal event after they, or that unit, had another
    n_tied_terminal: int  # subjects with two terminal events at one time, or two of one unit
    markers: list[MarkerSummary]
    events: list[EventSummary]

    _COMBINE: ClassVar = {"has_weights": or_, "measured_together": or_, "markers": _add_each, "events": _add_each}


def _summarise_marker(rows: Measurements, subject_weights: np.ndarray, is_gaussian: bool) -> MarkerSummary:
    """Summarises one shard's measurements of a marker. A density term has a visit of -1."""
    weight = subject_weights[rows.subject]
    return MarkerSummary(
        n_rows=len(rows),
        n_subjects=int(first_rows(rows.subject).sum()),
        n_censored=int(np.count_nonzero(rows.visit < 0)) if is_gaussian else 0,
        weight=float(weight.sum()),
        gaussian_weight=float(weight[rows.visit >= 0].sum()),
        first_time=float(rows.t.min(initial=np.inf)),
        last_time=float(rows.t.max(initial=-np.inf)),
    )


def _summarise_event(rows: FollowUp, subject_weights: np.ndarray, origin: float) -> EventSummary:
    """Summarises one shard's follow-up for an event."""
    is_first = first_rows(rows.subject)
    is_first_of_unit = first_of_units(rows)
    last_event = rows.frame.get(LAST_EVENT, 0.0)
    clock_start = rows.start - last_event
    clock_stop = rows.stop - last_event
    is_at_risk = (rows.start < rows.stop) & (subject_weights[rows.subject] > 0)
    changing = [name for name, values in rows.frame.items() if (~is_first[1:] & differs_from_previous(values)).any()]
    return EventSummary(
        n_rows=len(rows),
        n_subjects=int(is_first.sum()),
        n_events=int(rows.status.sum()),
        n_interval_censored=int(np.count_nonzero(rows.left < rows.stop)),
        n_late_entries=int(np.count_nonzero(rows.entry[is_first_of_unit] > origin)),
        weight=float(subject_weights[rows.subject[rows.status]].sum()),
        time_at_risk=float((rows.stop - rows.start).sum()),
        first_clock=float(clock_start.min(initial=np.inf)),
        last_clock=float(clock_stop.max(initial=-np.inf)),
        end=float(rows.stop.max(initial=-np.inf)),
        changing=frozenset(changing) - {UNIT},
        at_risk=periods_at_risk(clock_start[is_at_risk], clock_stop[is_at_risk]),
        first_event=float(rows.stop[rows.status].min(initial=np.inf)),
        n_units=int(is_first_of_unit.sum()) if UNIT in rows.frame else 0,
    )


def _n_followed_after_terminal(terminal: list[FollowUp], n_subjects: int) -> int:
    """Counts the subjects whose follow-up for some terminal event goes on, beyond rounding, after they had another."""
    if len(terminal) < 2:
        return 0
    first_event = np.full(n_subjects, np.inf)
    last_stop = np.full(n_subjects, -np.inf)
    for rows in terminal:
        np.minimum.at(first_event, rows.subject[rows.status], rows.stop[rows.status])
        np.maximum.at(last_stop, rows.subject, rows.stop)
    return int(np.count_nonzero(last_stop > first_event + 1e-9 * np.abs(first_event)))


def _n_tied_terminal(terminal: list[FollowUp]) -> int:
    """Counts the subjects who have two terminal events at the same time."""
    if len(terminal) < 2:
        return 0
    keys = [subject_time_keys(rows.subject[rows.status], rows.stop[rows.status]) for rows in terminal]
    distinct_keys, n_events = np.unique(np.concatenate(keys), return_counts=True)
    tied_subjects = distinct_keys[n_events > 1].real  # a key is subject + time j
    return len(np.unique(tied_subjects))


def _conflicts_within_units(events: list[FollowUp]) -> tuple[int, int]:
    """Counts the subjects with a unit that was followed for one event after another, and with one that had two."""
    if len(events) < 2:
        return 0, 0
    units = match_units(events)
    failure = units.failure_times(events)
    is_followed = units.last_stops(events) > failure + 1e-9 * np.abs(failure)
    n_at_failure = np.zeros(len(failure), dtype=np.intp)
    for rows, unit in zip(events, units.of_rows, strict=True):
        n_at_failure[unit[rows.status & (rows.stop == failure[unit])]] += 1
    return len(np.unique(units.subject[is_followed])), len(np.unique(units.subject[n_at_failure > 1]))


def summarise_data(cohort: Cohort, is_gaussian: list[bool], is_terminal: list[bool], origin: float) -> DataSummary:
    """Summarises one shard. ``is_gaussian`` has an entry for each marker, and ``is_terminal`` for each event."""
    weights = cohort.weights
    seen = find_schedule(cohort).seen.astype(np.float32)  # BLAS multiplies floats far faster than booleans
    terminal = [rows for rows, ends_follow_up in zip(cohort.events, is_terminal, strict=True) if ends_follow_up]
    n_followed_units, n_tied_units = _conflicts_within_units([rows for rows in terminal if UNIT in rows.frame])
    terminal = [rows for rows in terminal if UNIT not in rows.frame]
    return DataSummary(
        n_subjects=len(cohort),
        n_weighted=int(np.count_nonzero(weights)),
        total_weight=float(weights.sum()),
        has_weights=bool((weights != 1).any()),
        measured_together=seen.T @ seen > 0,
        n_followed_after_terminal=_n_followed_after_terminal(terminal, len(cohort)) + n_followed_units,
        n_tied_terminal=_n_tied_terminal(terminal) + n_tied_units,
        markers=[_summarise_marker(rows, weights, is_gaussian[k]) for k, rows in enumerate(cohort.markers)],
        events=[_summarise_event(rows, weights, origin) for rows in cohort.events],
    )
