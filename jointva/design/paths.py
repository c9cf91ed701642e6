"""Lists the paths that a subject may have taken, where the time of an event is unknown.

A subject's likelihood is a sum over them: never ill, or ill at each quadrature node of the time in which the illness
may have begun, times that node's weight. Each path is a copy of the subject with exact times, so whatever works for
exact times works for it. data/unseen_transition.py says what an illness, a rival and a successor are.
"""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from ..data.cohort import Cohort, FollowUp, Rows
from ..data.runs import ragged_ranges, subject_time_keys
from ..data.unseen_transition import (
    LastSeen,
    UnseenTransition,
    end_of_follow_up,
    ending_at,
    inspected_event,
    starting_at,
    with_final_event,
)
from ..quadrature.time_nodes import Subintervals, TimeRule, cut_at
from .episodes import AT_RISK, Episodes
from .hazards import Hazard
from .info import ModelSpec
from .smoothness import cubic_knots

PATH_GROWTH = 1.3  # about the factor by which the paths multiply from one level of refinement to the next
_NEAR = 2.0  # a singular point matters to a piece of time if it lies within this multiple of the piece's length
_LEAST_GAP = 1e-13  # from an onset to the end of follow-up, relative to the time, lest rounding should close it


class Paths(NamedTuple):
    """The paths of some subjects, in order of subject. Every subject has at least one."""

    subject: np.ndarray
    onset: np.ndarray  # when the illness began; infinity if it never did; NaN if the subject's rows are exact already
    weight: np.ndarray  # in the quadrature over the onset; one for a path without an unknown onset


class OnsetWindows(NamedTuple):
    """When each subject's illness may have begun. Every field has one entry a subject."""

    start: np.ndarray
    stop: np.ndarray  # there is no window unless this is above the start
    may_be_healthy: np.ndarray  # whether it may also not have begun at all
    end: np.ndarray  # of the follow-up in the first state and the illness together


def transition_of(specs: ModelSpec) -> UnseenTransition:
    """Returns the model's unseen transition. Outside a multi-state model, no other event depends on the onset."""
    illness = inspected_event(specs.readers.events)
    assert illness is not None
    return specs.unseen_transition or UnseenTransition(illness, [], [], {})


def with_exact_times(specs: ModelSpec) -> ModelSpec:
    """Returns the model of the paths. Its illness has exact times, up to the end of anyone's follow-up."""
    position = transition_of(specs).illness
    event = specs.events[position]
    end = max(other.end for other in specs.events)
    reader = replace(event.reader, formula=replace(event.reader.formula, censoring="right"))
    events = list(specs.events)
    events[position] = replace(event, reader=reader, end=end, clock_range=(event.clock_range[0], end))
    return replace(specs, events=events)


def onset_windows(specs: ModelSpec, cohort: Cohort) -> OnsetWindows:
    """Returns the windows that the whole follow-up leaves."""
    transition = transition_of(specs)
    illness = LastSeen.of(cohort.events[transition.illness], len(cohort))
    end = end_of_follow_up(transition, cohort.events, len(cohort))
    must_be_ill = illness.status.copy()
    for e in transition.successors:
        must_be_ill |= LastSeen.of(cohort.events[e], len(cohort)).status
    return OnsetWindows(illness.left, np.where(illness.status, illness.stop, end), ~must_be_ill, end)


def _breaks(hazard: Hazard, windows: OnsetWindows) -> list[np.ndarray]:
    """Returns, as `subject_time_keys`, the onsets at which one hazard makes a path's likelihood less smooth.

    Any hazard but the illness's is integrated up to or from the onset, which smooths it. A cut at the knots of its
    cubic splines would then cost more nodes than it saves.
    """
    rows = hazard.rows
    event = hazard.event
    smooth_knots = cubic_knots([] if event.is_interval_censored else [event.fixed, event.offsets, event.multipliers])
    row = np.flatnonzero(windows.start[rows.subject] < windows.stop[rows.subject])
    subject = rows.subject[row]
    breaks = [subject_time_keys(subject, rows.start[row]), subject_time_keys(subject, rows.stop[row])]
    if hazard.event.reader.options.gap_time:  # the clock reads a knot at the end of follow-up
        knots = np.setdiff1d(hazard.rule.knots, smooth_knots)
        return breaks + [subject_time_keys(subject, windows.end[subject] - knot) for knot in knots]

    whole_windows = Episodes(subject, row, windows.start[subject], windows.stop[subject], np.full(len(row), AT_RISK))
    segments = hazard.cut(whole_windows)
    return [*breaks, subject_time_keys(segments.subject, segments.stop)[~np.isin(segments.stop, smooth_knots)]]


def _pieces(hazards: Sequence[Hazard], windows: OnsetWindows, in_halves: bool) -> Subintervals:
    """Cuts the windows into pieces within which a path's likelihood is smooth. A piece's owner is its subject."""
    subject = np.flatnonzero(windows.start < windows.stop)
    start = windows.start[subject]
    stop = windows.stop[subject]
    breaks = [keys for hazard in hazards for keys in _breaks(hazard, windows)]
    if in_halves:
        breaks.append(subject_time_keys(subject, 0.5 * (start + stop)))
    window, start_keys, stop_keys = cut_at(
        subject_time_keys(subject, start), subject_time_keys(subject, stop), np.unique(np.concatenate(breaks))
    )
    return Subintervals(subject[window], start_keys.imag, stop_keys.imag)  # a key is subject + time j


def _onset_nodes(specs: ModelSpec, hazards: Sequence[Hazard], windows: OnsetWindows, level: int) -> list[Paths]:
    """Returns the paths on which the illness begins, in no order. The first of the hazards is the illness's.

    A term such as log(t) makes the likelihood singular in the onset: at the origin; or, on a clock that starts at the
    onset, at the end of follow-up. The nodes of a piece near such a point crowd towards it.
    """
    on_gap_time = [hazard.event.reader.options.gap_time for hazard in hazards if hazard.rule.singular]
    subject, start, stop = _pieces(hazards, windows, in_halves=any(on_gap_time))
    origin = specs.options.origin
    last = windows.end[subject]
    end = max(last.max(initial=-np.inf), *(event.end for event in specs.events))
    knots = hazards[0].rule.knots

    reach = _NEAR * (stop - start)
    is_near_origin = (not all(on_gap_time)) & (start - origin < reach)
    is_near_end = any(on_gap_time) & (last - stop < reach) & ~(is_near_origin & (start - origin < last - stop))
    parts = []
    for is_singular in (False, True):
        chosen = np.flatnonzero((is_near_origin == is_singular) & ~is_near_end)
        rule = TimeRule(origin, end, knots, is_singular)
        counts = rule.counts(start[chosen], stop[chosen], level if is_singular else 0)
        if not is_singular:  # a path costs as much as a subject, so they multiply more slowly than a hazard's nodes
            counts = np.maximum(np.round(counts * PATH_GROWTH**level).astype(np.int64), counts + level)
        piece, onset, weight = rule.nodes(start[chosen], stop[chosen], level, counts)
        parts.append(Paths(subject[chosen[piece]], onset, weight))

    # These nodes are placed by the time from the onset to the end of follow-up.
    chosen = np.flatnonzero(is_near_end)
    backward_rule = TimeRule(0.0, end - origin, np.empty(0), singular=True)
    piece, gap, weight = backward_rule.nodes((last - stop)[chosen], (last - start)[chosen], level)
    last = last[chosen[piece]]
    onset = np.maximum(last - np.maximum(gap, _LEAST_GAP * np.abs(last)), start[chosen[piece]])
    return [*parts, Paths(subject[chosen[piece]], onset, weight)]


def find_paths(specs: ModelSpec, hazards: Mapping[int, Hazard], windows: OnsetWindows, level: int) -> Paths:
    """Returns the paths at a level of refinement in time. ``hazards`` are by event, for the subjects' own rows."""
    parts = _onset_nodes(specs, [hazards[e] for e in transition_of(specs).events], windows, level)
    has_window = windows.start < windows.stop
    without_onset = np.flatnonzero(~has_window | windows.may_be_healthy)
    parts.append(Paths(without_onset, np.where(has_window[without_onset], np.inf, np.nan), np.ones(len(without_onset))))
    subject, onset, weight = (np.concatenate(values) for values in zip(*parts, strict=True))
    order = np.argsort(subject, kind="stable")
    return Paths(subject[order], onset[order], weight[order])


def copied_rows(rows: Rows, subject: np.ndarray) -> Rows:
    """Returns the rows of copies, which are numbered from zero, given the subject of each copy."""
    first = np.searchsorted(rows.subject, subject)
    copy, rank = ragged_ranges(np.searchsorted(rows.subject, subject, side="right") - first)
    return replace(rows[first[copy] + rank], subject=copy)


def copied_cohort(cohort: Cohort, subject: np.ndarray) -> Cohort:
    """Returns a cohort of copies, given the subject of each. They keep their ids, by which a message names them."""
    copied: dict[str, Any] = {}
    for field in fields(cohort):
        values = getattr(cohort, field.name)
        is_by_part = isinstance(values, list)
        copied[field.name] = [copied_rows(rows, subject) for rows in values] if is_by_part else values[subject]
    return Cohort(**copied)


def events_on_paths(
    transition: UnseenTransition, events: Sequence[FollowUp], onset: np.ndarray, end: np.ndarray
) -> list[FollowUp]:
    """Gives each subject's rows the exact times of a path, given a `Paths.onset` and an `OnsetWindows.end`."""
    n_copies = len(onset)
    falls_ill = np.isfinite(onset)
    seen = [LastSeen.of(rows, n_copies) for rows in events]
    exact = list(events)

    rows = ending_at(events[transition.illness], np.where(onset == np.inf, end, onset))
    exact[transition.illness] = with_final_event(rows, falls_ill | (np.isnan(onset) & seen[transition.illness].status))
    for e in transition.rivals:
        exact[e] = ending_at(events[e], np.where(falls_ill, onset, np.nan))
    for e in transition.successors:
        has_event = seen[e].status.copy()
        for rival, counterpart in transition.counterparts.items():
            if counterpart == e:
                has_event |= seen[rival].status & falls_ill
        exact[e] = with_final_event(starting_at(events[e], onset), has_event)
    return exact


def cohort_of_paths(specs: ModelSpec, cohort: Cohort, windows: OnsetWindows, paths: Paths) -> Cohort:
    """Returns a cohort with a subject for each path, whose times are all exact."""
    copies = copied_cohort(cohort, paths.subject)
    events = events_on_paths(transition_of(specs), copies.events, paths.onset, windows.end[paths.subject])
    return replace(copies, events=events)
