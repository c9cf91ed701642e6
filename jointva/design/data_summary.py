"""Counts and ranges of the data. Each shard takes its own, and they are added."""

from dataclasses import dataclass, fields
from operator import add, or_
from typing import Any, ClassVar

import numpy as np

from ..data.cohort import LAST_EVENT, Cohort, FollowUp, Measurements
from ..data.runs import differs_from_previous, starts_of_runs, subject_time_keys
from .at_risk import Spans, join_spans, spans_at_risk
from .schedule import find_schedule


class _Additive:
    _COMBINE: ClassVar[dict[str, Any]] = {}  # for the fields that are not sums

    def __add__(self, other: Any) -> Any:
        names = [field.name for field in fields(self)]  # type: ignore[arg-type]
        return type(self)(*(self._COMBINE.get(k, add)(getattr(self, k), getattr(other, k)) for k in names))


def _add_each(first: list[Any], second: list[Any]) -> list[Any]:
    return list(map(add, first, second))


@dataclass(frozen=True)
class MarkerSummary(_Additive):
    n_rows: int
    n_subjects: int
    n_censored: int
    weight: float  # of its measurements
    gaussian_weight: float
    first_time: float
    last_time: float

    _COMBINE: ClassVar = {"first_time": min, "last_time": max}


@dataclass(frozen=True)
class EventSummary(_Additive):
    n_rows: int
    n_subjects: int
    n_events: int
    n_interval_censored: int  # events known only to lie in an interval
    n_late_entries: int  # subjects whose follow-up starts after the origin
    weight: float  # of its events
    time_at_risk: float
    first_clock: float
    last_clock: float
    end: float
    changing: frozenset[str]
    at_risk: Spans = ()  # on the event's clock; empty if not recorded
    first_event: float = np.inf  # its time; infinite if not recorded

    _COMBINE: ClassVar = {
        "first_clock": min,
        "last_clock": max,
        "end": max,
        "changing": or_,
        "at_risk": join_spans,
        "first_event": min,
    }


@dataclass(frozen=True)
class DataSummary(_Additive):
    n_subjects: int
    n_weighted: int  # with a positive weight
    total_weight: float
    has_weights: bool
    measured_together: np.ndarray  # (markers, markers): whether two share a visit
    n_followed_after_terminal: int  # subjects followed for one terminal event after they had another
    n_tied_terminal: int  # subjects with two terminal events at one time
    markers: list[MarkerSummary]
    events: list[EventSummary]

    _COMBINE: ClassVar = {"has_weights": or_, "together": or_, "markers": _add_each, "events": _add_each}


def _firsts(subject: np.ndarray) -> np.ndarray:
    return starts_of_runs(len(subject), [subject])


def _marker(rows: Measurements, weights: np.ndarray, is_gaussian: bool) -> MarkerSummary:
    weight = weights[rows.subject]
    return MarkerSummary(
        len(rows),
        int(_firsts(rows.subject).sum()),
        int(np.count_nonzero(rows.visit < 0)) * is_gaussian,
        float(weight.sum()),
        float(weight[rows.visit >= 0].sum()),
        float(rows.t.min(initial=np.inf)),
        float(rows.t.max(initial=-np.inf)),
    )


def _event(rows: FollowUp, weights: np.ndarray, origin: float) -> EventSummary:
    first, zero = _firsts(rows.subject), rows.frame.get(LAST_EVENT, 0.0)
    clock_start = rows.start - zero
    clock_stop = rows.stop - zero
    is_at_risk = (rows.start < rows.stop) & (weights[rows.subject] > 0)
    return EventSummary(
        n_rows=len(rows),
        n_subjects=int(first.sum()),
        n_events=int(rows.status.sum()),
        n_interval_censored=int(np.count_nonzero(rows.left < rows.stop)),
        n_late_entries=int(np.count_nonzero(rows.entry[first] > origin)),
        weight=float(weights[rows.subject[rows.status]].sum()),
        time_at_risk=float((rows.stop - rows.start).sum()),
        first_clock=float(clock_start.min(initial=np.inf)),
        last_clock=float(clock_stop.max(initial=-np.inf)),
        end=float(rows.stop.max(initial=-np.inf)),
        changing=frozenset(k for k, values in rows.frame.items() if (~first[1:] & differs_from_previous(values)).any()),
        at_risk=spans_at_risk(clock_start[is_at_risk], clock_stop[is_at_risk]),
        first_event=float(rows.stop[rows.status].min(initial=np.inf)),
    )


def _n_followed_after_terminal(terminal: list[FollowUp], n_subjects: int) -> int:
    ended, last = np.full(n_subjects, np.inf), np.full(n_subjects, -np.inf)
    for rows in terminal if len(terminal) > 1 else ():
        np.minimum.at(ended, rows.subject[rows.status], rows.stop[rows.status])
        np.maximum.at(last, rows.subject, rows.stop)
    return int(np.count_nonzero(last > ended + 1e-9 * np.abs(ended)))


def _n_tied_terminal(terminal: list[FollowUp]) -> int:
    moments = [
        subject_time_keys(rows.subject[rows.status], rows.stop[rows.status]) for rows in terminal if len(terminal) > 1
    ]
    distinct, counts = np.unique(np.concatenate([[], *moments]), return_counts=True)
    return len(np.unique(distinct[counts > 1].real))


def summarise_data(cohort: Cohort, gaussian: list[bool], terminal: list[bool], origin: float) -> DataSummary:
    weights, seen = cohort.weights, find_schedule(cohort).seen.astype(np.float32)
    endings = [rows for rows, ends in zip(cohort.events, terminal, strict=True) if ends]
    return DataSummary(
        n_subjects=len(cohort),
        n_weighted=int(np.count_nonzero(weights)),
        total_weight=float(weights.sum()),
        has_weights=bool((weights != 1).any()),
        measured_together=seen.T @ seen > 0,
        n_followed_after_terminal=_n_followed_after_terminal(endings, len(cohort)),
        n_tied_terminal=_n_tied_terminal(endings),
        markers=[_marker(rows, weights, own) for rows, own in zip(cohort.markers, gaussian, strict=True)],
        events=[_event(rows, weights, origin) for rows in cohort.events],
    )
