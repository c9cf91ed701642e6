"""Warns of times that are valid but seldom meant, as the summary of all the data shows them."""

from itertools import product

from ...data import checks
from ...data.cohort import Cohort
from ...data.planning import Readers
from ...data.time_units import ends_rise_together
from ..data_summary import DataSummary
from ..shards import Shards
from .time_units import advice_on_time_since_entry, sample_times, warn_of_mixed_units


def warn_of_implausible_times(readers: Readers, data_summary: DataSummary, cohorts: Shards[Cohort]) -> bool:
    """Checks for ties between terminal events, and that markers and events seem to share a time scale.

    Returns whether they do. The range of an event in gap time says nothing on that, so it is left out.
    """
    if not any(event.options.transition for event in readers.events):
        checks.events_exclude_each_other(data_summary.n_tied_terminal)

    if len(readers.markers) + len(readers.events) == 1:
        return True
    times = sample_times(cohorts)
    if warn_of_mixed_units(readers, times):
        return False

    markers = data_summary.markers
    events = [
        summary
        for summary, event in zip(data_summary.events, readers.events, strict=True)
        if not event.options.gap_time
    ]
    if not markers or not events:
        return True
    measured = (min(marker.first_time for marker in markers), max(marker.last_time for marker in markers))
    at_risk = (min(event.first_clock for event in events), max(event.end for event in events))
    advice = advice_on_time_since_entry(readers, times)
    pairs = product(times[: len(markers)], times[len(markers) :])
    return checks.time_scales_agree(
        readers.options.origin, measured, at_risk, advice, lambda: any(ends_rise_together(*pair) for pair in pairs)
    )
