"""Warns of parts whose times are in different units. data/time_units.py has the tests."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...data import checks
from ...data.cohort import Cohort, FollowUp, Measurements
from ...data.follow_up import EventReader
from ...data.planning import Readers
from ...data.time_units import (
    MOST_SUBJECTS,
    SubjectTimes,
    UnitMismatch,
    end_mismatch,
    mismatch_since_entry,
    proportional_ends,
    subject_times,
    unit_mismatch,
)
from ..shards import Shards


def _times_in_shard(n_subjects: int, cohort: Cohort) -> list[SubjectTimes]:
    parts: list[Measurements | FollowUp] = [*cohort.markers, *cohort.events]
    return [subject_times(rows, min(n_subjects, len(cohort))) for rows in parts]


def sample_times(cohorts: Shards[Cohort]) -> list[SubjectTimes]:
    """Returns, for each marker and then each event, the times of the same sample of subjects."""
    by_shard = cohorts.collect(partial(_times_in_shard, 1 + MOST_SUBJECTS // len(cohorts)))
    if len(by_shard) == 1:
        return by_shard[0]
    return [SubjectTimes(*map(np.concatenate, zip(*times, strict=True))) for times in zip(*by_shard, strict=True)]


def _conversion(mismatch: UnitMismatch, earlier: Sequence[str], later: Sequence[str]) -> str:
    """Says how to bring the times into one unit. The arguments name those on each side of the comparison."""
    too_large, others = (later, earlier) if mismatch.later_is_larger else (earlier, later)
    names = " and ".join(too_large)
    if mismatch.units is None:
        return f"Convert {names} to the unit of {others[-1]}. The two seem to differ about {mismatch.factor:.2g}-fold."
    short, long = mismatch.units
    return (
        f"If {too_large[-1]} is in {short} and {others[-1]} in {long}, divide {names} by {mismatch.factor:.6g}. For "
        "other units, use their own factor."
    )


@dataclass(frozen=True)
class _Comparison:
    """The times of a marker and of an event."""

    time: str  # the name of the measurements' time
    event: EventReader
    measured: SubjectTimes
    at_risk: SubjectTimes

    def find(self) -> tuple[str, str] | None:
        """Returns the evidence and the advice, if the units seem to differ."""
        time = repr(self.time)
        stop = repr(self.event.stop.label)
        if time == stop:  # in two tables
            time = f"the measurements' {time}"
            stop = f"the follow-up's {stop}"
        has_late_entry = self.event.start is not None and bool((self.at_risk.first > 0).any())
        start = repr(self.event.start.label) if self.event.start else ""

        mismatch = end_mismatch(self.measured, self.at_risk)
        if mismatch is not None:
            ends = [stop, repr(self.event.status.label)] if self.event.formula.censoring == "interval2" else [stop]
            visits = [time]
            if self.event.start is not None and self.event.start.columns:
                if has_late_entry and self._entry_is_in_unit_of_visits(mismatch):
                    visits.insert(0, start)
                else:
                    ends.insert(0, start)
            return self._ends(), _conversion(mismatch, visits, ends)
        if not has_late_entry:
            return None

        mismatch = mismatch_since_entry(self.measured, self.at_risk)
        if mismatch is not None:
            since = [f"the time since entry in {name}" for name in (time, stop)]
            return self._ends(), f"{_conversion(mismatch, since[:1], since[1:])} Then add it to {start} again."
        mismatch = unit_mismatch(self.at_risk.first, self.measured.first)
        if mismatch is not None and mismatch.later_is_larger and mismatch.units is not None:
            evidence = (
                f"The follow-up starts at {np.nanmedian(self.at_risk.first):.4g} for the median subject, and the "
                f"measurements at {np.nanmedian(self.measured.first):.4g}."
            )
            short, long = mismatch.units
            return evidence, f"If {start} is in {long} and {time} in {short}, multiply it by {mismatch.factor:.6g}."
        return None

    def _ends(self) -> str:
        return (
            f"The measurements end at {np.nanmax(self.measured.last):.4g}, and the follow-up at "
            f"{np.nanmax(self.at_risk.last):.4g}."
        )

    def _entry_is_in_unit_of_visits(self, mismatch: UnitMismatch) -> bool:
        """Returns whether only the stop is in the shorter unit, so that the entries lie among the measurements."""
        is_late = (self.at_risk.first > 0) & (self.measured.last > 0)
        return mismatch.later_is_larger and bool(
            np.mean(self.at_risk.first[is_late] <= self.measured.last[is_late]) > 0.9
        )


def _warn_between_markers_and_events(readers: Readers, times: Sequence[SubjectTimes]) -> bool:
    """Warns once for each set of markers and events that seem to differ in unit, and returns whether any do."""
    n_markers = len(readers.markers)
    findings: dict[str, tuple[str, list[str], list[str]]] = {}  # by advice: the evidence, the markers and the events
    for marker, measured in zip(readers.markers, times[:n_markers], strict=True):
        for event, at_risk in zip(readers.events, times[n_markers:], strict=True):
            found = _Comparison(readers.options.time, event, measured, at_risk).find()
            if found is not None:
                evidence, advice = found
                _, markers, events = findings.setdefault(advice, (evidence, [], []))
                markers.append(marker.name)
                events.append(event.name)

    for advice, (evidence, markers, events) in findings.items():
        checks.times_share_a_unit(list(dict.fromkeys([*markers, *events])), evidence, advice)
    return bool(findings)


def _warn_among(names: Sequence[str], times: Sequence[SubjectTimes]) -> bool:
    """Compares the first of the markers, or of the events, with each other one. Returns whether any differs in unit."""
    any_differs = False
    for name, other in zip(names[1:], times[1:], strict=True):
        mismatch = proportional_ends(times[0], other)
        if mismatch is not None:
            evidence = f"For most subjects, one ends at about {mismatch.factor:.3g} times the other."
            advice = _conversion(mismatch, [f"the time of {names[0]!r}"], [f"the time of {name!r}"])
            checks.times_share_a_unit([names[0], name], evidence, advice)
            any_differs = True
    return any_differs


def warn_of_mixed_units(readers: Readers, times: Sequence[SubjectTimes]) -> bool:
    """Warns of the parts that seem to differ in their unit of time, and returns whether any do."""
    n_markers = len(readers.markers)
    return (
        _warn_between_markers_and_events(readers, times)
        or _warn_among([marker.name for marker in readers.markers], times[:n_markers])
        or _warn_among([event.name for event in readers.events], times[n_markers:])
    )


def advice_on_time_since_entry(readers: Readers, times: Sequence[SubjectTimes]) -> str:
    """Returns a sentence for measurements that count from each subject's entry, if they seem to, and otherwise none."""
    for event, at_risk in zip(readers.events, times[len(readers.markers) :], strict=True):
        if event.start is not None and np.count_nonzero(times[0].last < at_risk.first) > len(at_risk.first) / 2:
            time = readers.options.time
            return f" If {time!r} counts from each subject's entry, add {event.start.label!r} to it."
    return ""
