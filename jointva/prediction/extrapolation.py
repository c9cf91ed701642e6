"""Warns of predictions that need a hazard at times when nobody in the fitted data was at risk of the event.

There the hazard is only the formula's continuation of what was seen, and the intervals do not show it.
Every tolerance is a share of the range of the follow-up, so none depends on the unit or zero of time.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..data.states import StateGraph
from ..design.at_risk import Spans
from ..design.data_summary import EventSummary
from ..design.info import DesignInfo
from ..errors import DataWarning, name_some, warn

_MARGIN = 0.01  # how far a prediction may reach past the times at risk
_LATER_STATE_MARGIN = 0.1  # the same for a later state, which is often empty by chance, unless the subject is in it
_SLIVER = 0.05  # the longest wait from the origin for the first entry that is ignored
_LIKELY_ENOUGH = 0.05  # the chance of a gap that outlasts all the observed ones, above which it counts


class Window(NamedTuple):
    """The stretches of an event's clock over which its hazard is needed. Each may be a single time."""

    start: np.ndarray
    stop: np.ndarray


def _spans(data_summary: EventSummary) -> Spans:
    """A fit that has no record of the gaps in its follow-up still has the range."""
    return data_summary.at_risk or ((data_summary.first_clock, data_summary.last_clock),)


def _follow_up_range(design_info: DesignInfo, event: int) -> float:
    """A later transition is measured against the whole study, as few may have reached it."""
    data_summary = design_info.data_summary.events
    sources = design_info.specs.states.sources
    related = np.flatnonzero(sources >= 0) if sources[event] > 0 else [event]
    return max(data_summary[e].last_clock for e in related) - min(data_summary[e].first_clock for e in related)


def _empty_stretches(design_info: DesignInfo, event: int, window: Window, margin: float) -> list[str]:
    """Descriptions of the stretches without anyone at risk that the window reaches into by more than the margin."""
    spec = design_info.specs.events[event]
    spans = _spans(design_info.data_summary.events[event])
    follow_up_range = _follow_up_range(design_info, event)
    reach = margin * follow_up_range
    start, stop = window
    found = []

    first = spans[0][0]
    is_early = start < first - reach
    if first - spec.clock_range[0] <= _SLIVER * follow_up_range:
        is_early &= first - start > 0.25 * (stop - start)  # unless it makes up much of the prediction
    if is_early.any():
        found.append(f"before {first:.6g}")
    for (_, emptied), (resumed, _) in pairwise(spans):
        if resumed - emptied > 2 * reach and ((start < resumed - reach) & (stop > emptied + reach)).any():
            found.append(f"from {emptied:.6g} to {resumed:.6g}")
    if (stop > spans[-1][1] + reach).any():
        found.append(f"after {spans[-1][1]:.6g}")
    return found


def _warn_of_empty_stretches(design_info: DesignInfo, by_event: dict[int, list[str]], consequence: str) -> None:
    """One warning for all the events. Those with the same stretches, as competing events have, are named together."""
    names: dict[str, list[str]] = {}
    for event, episodes in by_event.items():
        if episodes:
            spec = design_info.specs.events[event]
            when = " or ".join(list(dict.fromkeys(episodes))[:4])
            clock = ", in the time since the last event" if spec.reader.options.gap_time else ""
            names.setdefault(when + clock, []).append(spec.name)
    if names:
        listed = "; or of ".join(f"{name_some(events)} {when}" for when, events in names.items())
        warn(f"In the fitted data nobody was at risk of {listed}. {consequence}", DataWarning)


_EXTRAPOLATED = (
    "Those times are outside the fitted range, so predictions that span them are extrapolations, and their intervals "
    "are too narrow. Keep the landmark and the times within the follow-up."
)


def _first_arrival(design_info: DesignInfo, states: StateGraph, state: int) -> float:
    """When somebody was first seen in a later state. Until then the data say that it is not reached."""
    data_summary = design_info.data_summary.events
    arrivals = [data_summary[e].first_event for e in np.flatnonzero(states.targets == state)]
    return min(arrivals + [data_summary[e].first_clock for e in np.flatnonzero(states.sources == state)])


def _gap_window(data_summary: EventSummary, calendar: Window, last_event: np.ndarray) -> Window:
    """The current gap's clock. If nearly all gaps end before the longest one seen, it will not run further either."""
    start = calendar.start - last_event
    stop = calendar.stop - last_event
    crude_rate = data_summary.n_events / data_summary.time_at_risk
    if np.exp(-crude_rate * data_summary.last_clock) < _LIKELY_ENOUGH:
        stop = np.maximum(start, np.minimum(stop, data_summary.last_clock))
    return Window(start, stop)


def check_event_predictions(
    design_info: DesignInfo,
    landmark: np.ndarray,
    state: np.ndarray,
    last_events: np.ndarray,
    times: np.ndarray,
    of_hazards: bool,
) -> None:
    """For subjects in ``state`` at their landmarks. ``last_events`` is (subjects, events), and is read on gap time.

    Times past the end of all follow-up are left to `check_range`.
    """
    specs = design_info.specs
    states = specs.states
    horizon = min(times[-1], max(event.end for event in specs.events))
    is_asked = landmark <= horizon
    by_event = {}
    for e, (columns, source) in enumerate(zip(specs.hazards, states.sources, strict=True)):
        is_at_risk = is_asked & ((source < 0) | (state == source))
        window = Window(landmark[is_at_risk], np.full(np.count_nonzero(is_at_risk), horizon))
        if columns.event.reader.options.gap_time:
            window = _gap_window(design_info.data_summary.events[e], window, last_events[is_at_risk, e])
        elif of_hazards and not columns.n_random_columns:  # without random effects, it owes nothing to earlier times
            needed = times[(times >= window.start.min(initial=np.inf)) & (times <= horizon)]
            window = Window(needed, needed)
        by_event[e] = _empty_stretches(design_info, e, window, _MARGIN)
        if source > 0 and (may_arrive := is_asked & (state != source) & states.reachable[state, source]).any():
            earliest = max(landmark[may_arrive].min(), _first_arrival(design_info, states, source))
            if earliest < horizon:
                window = Window(np.array([earliest]), np.array([horizon]))
                by_event[e] += _empty_stretches(design_info, e, window, _LATER_STATE_MARGIN)
    _warn_of_empty_stretches(design_info, by_event, _EXTRAPOLATED)


def check_hazard_curve(design_info: DesignInfo, event: int, clock: np.ndarray) -> None:
    """For a hazard drawn at these times on its own clock. Those past all follow-up are left to `check_range`."""
    specs = design_info.specs
    zero = specs.options.origin if specs.events[event].reader.options.gap_time else 0.0
    clock = clock[zero + clock <= max(spec.end for spec in specs.events)]
    margin = _LATER_STATE_MARGIN if design_info.specs.states.sources[event] > 0 else _MARGIN
    episodes = _empty_stretches(design_info, event, Window(clock, clock), margin)
    _warn_of_empty_stretches(design_info, {event: episodes}, "The hazard there is an extrapolation.")


def check_cohort_curves(design_info: DesignInfo, start: float, end: float) -> None:
    """For curves that chain the rates among those at risk, and so stay level while there is nobody."""
    window = Window(np.array([start]), np.array([end]))
    by_event = {}
    for e in np.flatnonzero(design_info.specs.states.sources <= 0).tolist():
        if not design_info.specs.events[e].reader.options.gap_time:
            spans = _spans(design_info.data_summary.events[e])
            inside = Window(*np.clip(window, spans[0][0], spans[-1][1]))
            by_event[e] = _empty_stretches(design_info, e, inside, _MARGIN)
    consequence = "The curves count no events there, so they understate the later risk. Set start= or end= to avoid it."
    _warn_of_empty_stretches(design_info, by_event, consequence)


def range_of_markers(design_info: DesignInfo) -> tuple[float, float]:
    """The times at which the markers' curves were fitted: those of the measurements, and of the follow-up."""
    specs = design_info.specs
    data_summary = design_info.data_summary
    starts = [marker.first_time for marker in data_summary.markers]
    for event, counts in zip(specs.events, data_summary.events, strict=True):
        if not counts.n_late_entries:
            starts.append(specs.options.origin)
        elif not event.reader.options.gap_time:
            starts.append(counts.first_clock)
    first = min(starts)
    last = max([marker.last_time for marker in data_summary.markers] + [event.end for event in specs.events])
    if specs.events and first - specs.options.origin <= _SLIVER * (last - first):
        first = min(first, specs.options.origin)
    return first, last
