"""Warns of predictions outside the fitted range, or that need a hazard at times when nobody was at risk of the event.

There the hazard is only the formula's continuation of what was seen, and the intervals do not show it.
Every tolerance is a share of the range of the follow-up, so none depends on the unit or zero of time.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..design.at_risk import Periods
from ..design.data_summary import EventSummary
from ..design.info import DesignInfo
from ..errors import DataWarning, name_some, warn

_MARGIN = 0.01  # how far a prediction may reach past the times at risk
_LATER_STATE_MARGIN = 0.1  # the same for a later state, which is often empty by chance, unless the subject is in it
_NEGLIGIBLE_WAIT = 0.05  # the longest wait from the origin for the first entry that is ignored
_NEGLIGIBLE_CHANCE = 0.05  # of a gap that outlasts all the observed ones; below it, such gaps are ignored

_EXTRAPOLATED = (
    "Those times are outside the fitted range, so predictions that span them are extrapolations, and their intervals "
    "are too narrow. Keep the landmark and the times within the follow-up."
)
_EXTRAPOLATED_QUANTILES = (
    "Those times are outside the fitted range, so quantiles that span them are extrapolations, and their intervals "
    "are too narrow. Choose a landmark within the follow-up, and quantiles low enough to be reached within it."
)


class Window(NamedTuple):
    """The intervals of an event's clock over which its hazard is needed. Each may be a single time."""

    start: np.ndarray
    stop: np.ndarray


def check_range(times: np.ndarray, name: str, first: float, last: float) -> None:
    """Warns if some times lie outside the range, first to last, that the part called ``name`` was fitted to."""
    slack = 1e-9 * (last - first)
    outside = times[(times < first - slack) | (times > last + slack)]
    if len(outside):
        warn(
            f"Some times ({name_some(outside)}) lie outside the fitted range of {name!r}, {first:g} to {last:g}, so "
            "the predictions there are extrapolations.",
            DataWarning,
        )


def _spans_at_risk(summary: EventSummary) -> Periods:
    """Returns the periods in which somebody was at risk. A fit that has no record of them gives its whole range."""
    return summary.at_risk or ((summary.first_clock, summary.last_clock),)


def _follow_up_range(design_info: DesignInfo, event: int) -> float:
    """Returns the length of an event's follow-up. A later transition takes the whole study's, as few may reach it."""
    specs = design_info.specs
    summaries = design_info.data_summary.events
    related = specs.states.terminal if specs.states.sources[event] > 0 else [event]
    ranges = []
    for gap_time in (False, True):  # readings of different clocks cannot be compared
        alike = [summaries[other] for other in related if specs.events[other].reader.options.gap_time == gap_time]
        if alike:
            ranges.append(max(summary.last_clock for summary in alike) - min(summary.first_clock for summary in alike))
    return max(ranges)


def _empty_periods(design_info: DesignInfo, event: int, window: Window, margin: float) -> list[str]:
    """Describes the periods without anyone at risk that the window reaches into by more than the margin."""
    spec = design_info.specs.events[event]
    spans = _spans_at_risk(design_info.data_summary.events[event])
    follow_up_range = _follow_up_range(design_info, event)
    slack = margin * follow_up_range
    start, stop = window
    periods = []

    first_entry = spans[0][0]
    is_early = start < first_entry - slack
    if first_entry - spec.clock_range[0] <= _NEGLIGIBLE_WAIT * follow_up_range:
        # A short wait for the first entry counts only if it makes up much of the prediction.
        is_early &= first_entry - start > 0.25 * (stop - start)
    if is_early.any():
        periods.append(f"before {first_entry:.6g}")

    for (_, emptied), (resumed, _) in pairwise(spans):
        if resumed - emptied > 2 * slack and ((start < resumed - slack) & (stop > emptied + slack)).any():
            periods.append(f"from {emptied:.6g} to {resumed:.6g}")

    last_exit = spans[-1][1]
    if (stop > last_exit + slack).any():
        periods.append(f"after {last_exit:.6g}")
    return periods


def _warn_of_empty_periods(design_info: DesignInfo, by_event: dict[int, list[str]], consequence: str) -> None:
    """Gives one warning for all events. Those with the same periods, as competing events have, are named together."""
    names_by_periods: dict[str, list[str]] = {}
    for event, periods in by_event.items():
        if periods:
            spec = design_info.specs.events[event]
            distinct_periods = list(dict.fromkeys(periods))
            when = " or ".join(distinct_periods[:4])
            if spec.reader.options.gap_time:
                when += f", in the time since {spec.reader.options.clock_start}"
            names_by_periods.setdefault(when, []).append(spec.name)
    if names_by_periods:
        listed = "; or of ".join(f"{name_some(names)} {when}" for when, names in names_by_periods.items())
        warn(f"In the fitted data nobody was at risk of {listed}. {consequence}", DataWarning)


def _first_arrival(design_info: DesignInfo, state: int) -> float:
    """Returns when somebody was first seen in a later state. Until then the data say that it is not reached."""
    summaries = design_info.data_summary.events
    states = design_info.specs.states
    arrivals = [summaries[event].first_event for event in np.flatnonzero(states.targets == state)]
    on_calendar_time = [e for e in states.leaving(state) if not design_info.specs.events[e].reader.options.gap_time]
    entries = [summaries[event].first_clock for event in on_calendar_time]
    return min(arrivals + entries)


def _gap_window(summary: EventSummary, calendar: Window, last_event: np.ndarray) -> Window:
    """Moves a window to the clock of the current gap.

    If nearly all gaps end before the longest one that was seen, this one is not taken to run any further either.
    """
    start = calendar.start - last_event
    stop = calendar.stop - last_event
    crude_rate = summary.n_events / summary.time_at_risk
    chance_of_longer_gap = np.exp(-crude_rate * summary.last_clock)
    if chance_of_longer_gap < _NEGLIGIBLE_CHANCE:
        stop = np.maximum(start, np.minimum(stop, summary.last_clock))
    return Window(start, stop)


def check_event_predictions(
    design_info: DesignInfo,
    landmark: np.ndarray,
    state: np.ndarray,
    last_events: np.ndarray,
    times: np.ndarray,
    of_hazards: bool,
    of_quantiles: bool = False,
) -> None:
    """Warns if predictions for subjects in ``state`` at their landmarks need a hazard when nobody was at risk.

    ``last_events`` is (subjects, events), and is read on gap time. Times past the end of all follow-up are left to
    `check_range`. ``of_quantiles`` is for quantiles of the survival time, which need no recurrent event's hazard.
    """
    specs = design_info.specs
    states = specs.states
    horizon = min(times[-1], max(spec.end for spec in specs.events))
    has_future = landmark <= horizon
    by_event = {}
    for event, (columns, source) in enumerate(zip(specs.hazards, states.sources, strict=True)):
        if of_quantiles and source < 0:
            continue
        # Those who are at risk at their landmark need the hazard from then on.
        is_at_risk = has_future & ((source < 0) | (state == source))
        window = Window(landmark[is_at_risk], np.full(np.count_nonzero(is_at_risk), horizon))
        options = columns.event.reader.options
        if options.gap_time:
            restarted = last_events[is_at_risk, event]
            if source == 0 and options.previous is None:
                restarted = np.minimum(restarted, specs.options.origin)
            window = _gap_window(design_info.data_summary.events[event], window, restarted)
        elif of_hazards and not columns.n_random_columns:
            # Without random effects, a predicted hazard owes nothing to earlier times.
            needed = times[(times >= window.start.min(initial=np.inf)) & (times <= horizon)]
            window = Window(needed, needed)
        by_event[event] = _empty_periods(design_info, event, window, _MARGIN)

        # Those in an earlier state need it from when they could arrive.
        if source > 0:
            may_arrive = has_future & (state != source) & states.reachable[state, source]
            earliest = max(landmark[may_arrive].min(initial=np.inf), _first_arrival(design_info, source))
            if earliest < horizon:
                window = Window(np.array([earliest]), np.array([horizon]))
                if options.gap_time:
                    window = _gap_window(design_info.data_summary.events[event], window, window.start)
                by_event[event] += _empty_periods(design_info, event, window, _LATER_STATE_MARGIN)
    _warn_of_empty_periods(design_info, by_event, _EXTRAPOLATED_QUANTILES if of_quantiles else _EXTRAPOLATED)


def check_hazard_curve(design_info: DesignInfo, event: int, clock: np.ndarray) -> None:
    """Warns if a hazard is drawn at times, on its own clock, when nobody was at risk.

    Times past the end of all follow-up are left to `check_range`.
    """
    specs = design_info.specs
    clock_zero = specs.options.origin if specs.events[event].reader.options.gap_time else 0.0
    clock = clock[clock_zero + clock <= max(spec.end for spec in specs.events)]
    margin = _LATER_STATE_MARGIN if specs.states.sources[event] > 0 else _MARGIN
    periods = _empty_periods(design_info, event, Window(clock, clock), margin)
    _warn_of_empty_periods(design_info, {event: periods}, "The hazard there is an extrapolation.")


def check_cohort_curves(design_info: DesignInfo, start: float, end: float) -> None:
    """Warns if curves that chain the rates among those at risk cross a period with nobody, where they stay level."""
    specs = design_info.specs
    by_event = {}
    for event, (spec, source) in enumerate(zip(specs.events, specs.states.sources, strict=True)):
        if source > 0 or spec.reader.options.gap_time:
            continue
        spans = _spans_at_risk(design_info.data_summary.events[event])
        first_entry = spans[0][0]
        last_exit = spans[-1][1]
        window = Window(np.clip([start], first_entry, last_exit), np.clip([end], first_entry, last_exit))
        by_event[event] = _empty_periods(design_info, event, window, _MARGIN)
    consequence = "The curves count no events there, so they understate the later risk. Set start= or end= to avoid it."
    _warn_of_empty_periods(design_info, by_event, consequence)


def range_of_markers(design_info: DesignInfo) -> tuple[float, float]:
    """Returns the first and last time at which the markers' curves were fitted, by measurements or by follow-up."""
    specs = design_info.specs
    origin = specs.options.origin
    data_summary = design_info.data_summary
    starts = [marker.first_time for marker in data_summary.markers]
    for spec, summary in zip(specs.events, data_summary.events, strict=True):
        if not summary.n_late_entries:
            starts.append(origin)
        elif not spec.reader.options.gap_time:
            starts.append(summary.first_clock)

    first = min(starts)
    last = max([marker.last_time for marker in data_summary.markers] + [spec.end for spec in specs.events])
    if specs.events and first - origin <= _NEGLIGIBLE_WAIT * (last - first):
        first = min(first, origin)
    return first, last
