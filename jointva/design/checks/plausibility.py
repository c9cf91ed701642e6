"""Warns of times that are valid but seldom meant, as the summary of all the data shows them."""

from ...data import checks
from ...data.reading import Readers
from ..data_summary import DataSummary


def warn_of_implausible_times(readers: Readers, data_summary: DataSummary) -> bool:
    """Returns whether the tables seem to share a time scale."""
    if not any(event.options.transition for event in readers.events):
        checks.events_exclude_each_other(data_summary.n_tied_terminal)
    calendar = [
        own for own, event in zip(data_summary.events, readers.events, strict=True) if not event.options.gap_time
    ]
    if data_summary.markers and calendar:
        measured = (
            min(own.first_time for own in data_summary.markers),
            max(own.last_time for own in data_summary.markers),
        )
        at_risk = min(own.first_clock for own in calendar), max(own.end for own in calendar)
        return checks.time_scales_agree(readers.options.origin, measured, at_risk)
    return True
