"""When the subjects entered the states whose clocks restart, as far as that is known at their landmarks."""

from dataclasses import replace

import numpy as np

from ..data.cohort import LAST_EVENT, FollowUp
from ..data.states import columns_of_entry, transitions_on_gap_time
from ..design.info import ModelSpec


def entries_at_landmark(
    specs: ModelSpec, events: list[FollowUp], arrival: np.ndarray, landmark: np.ndarray
) -> dict[int, np.ndarray]:
    """Returns, by such a state and by subject, the time of entering it; or infinity if it was entered but not when.

    ``arrival`` is (transient states, subjects), and is finite for the states that a subject has been seen in. In any
    other state the clock is set to the landmark, so that nothing of the future is used.
    """
    states = specs.states
    entries = {}
    for state, on_gap_time in transitions_on_gap_time(specs.readers.events).items():
        entry = np.full(len(landmark), np.inf)
        for event in np.flatnonzero(states.targets == state).tolist():
            rows = events[event]
            entry[rows.subject[rows.status]] = rows.stop[rows.status]
        for event in on_gap_time:
            rows = events[event]
            is_known = np.isfinite(rows.frame[LAST_EVENT])
            entry[rows.subject[is_known]] = rows.frame[LAST_EVENT][is_known]

        if state > 0:
            is_unknown = np.isfinite(arrival[state]) & np.isinf(entry)
            entry = np.where(np.isfinite(arrival[state]), np.minimum(entry, landmark), landmark)
            entry[is_unknown] = np.inf
        elif not any(specs.events[event].reader.options.previous for event in on_gap_time):
            entry[:] = specs.options.origin
        else:
            entry = np.minimum(entry, landmark)
        entries[state] = entry
    return entries


def with_entry(specs: ModelSpec, event: int, rows: FollowUp, entry: np.ndarray, has_arrived: np.ndarray) -> FollowUp:
    """Sets an event's clock from the times of entering its state, and any covariate that holds that time.

    A subject who has arrived keeps the covariate of their own rows, if they have any.
    """
    entered = entry[rows.subject]
    frame = dict(rows.frame)
    if LAST_EVENT in frame:
        frame[LAST_EVENT] = entered
    for column in columns_of_entry(specs.readers.events, event):
        frame[column] = np.where(has_arrived[rows.subject] & ~np.isnan(frame[column]), frame[column], entered)
    return replace(rows, frame=frame)
