"""Starts the clocks of simulated transitions on gap time, and writes down when they started."""

from dataclasses import replace

import numpy as np

from ..data import checks
from ..data.cohort import LAST_EVENT, FollowUp
from ..data.state_clocks import require_start, unknown_entry
from ..design.info import ModelSpec
from ..formula.expressions import Frame
from .study_design import PotentialFollowUp, StudyDesign


def given_entry_columns(specs: ModelSpec, events: list[int]) -> list[str]:
    """Returns the columns that ``previous=`` names for the transitions that leave the same state as these events."""
    state = specs.states.sources[events[0]]
    siblings = specs.states.leaving(state) if state >= 0 else []
    named = (specs.events[e].reader.options.previous for e in siblings)
    return list(dict.fromkeys(column for column in named if column is not None))


def require_known_entries(design: StudyDesign, follow_up: PotentialFollowUp) -> None:
    """Refuses a transition on gap time whose simulated rows could not be fitted, as a fit would refuse them."""
    specs = design.specs
    origin = specs.options.origin
    rows = follow_up.rows
    for e in follow_up.events:
        reader = specs.events[e].reader
        if not reader.options.restarts_in_state:
            continue
        state = specs.states.sources[e]
        with checks.in_part("event", reader.name):
            require_start(specs.readers.events, e)
            if state == 0 and follow_up.previous_event is None and (rows.entry > origin).any():
                who = design.cohort.row_labels(rows.subject[rows.entry > origin]).who
                raise unknown_entry(reader, True, who, origin)


def with_state_clock(
    design: StudyDesign, follow_up: PotentialFollowUp, rows: FollowUp, arrival: np.ndarray | None = None
) -> FollowUp:
    """Adds to some rows of a table the time of entering their state, if a transition out of it is on gap time.

    ``arrival`` is by subject, for a later state. One who enters the study in the state keeps the time that was given.
    """
    specs = design.specs
    state = specs.states.sources[follow_up.events[0]]
    if state < 0 or not any(specs.events[e].reader.options.gap_time for e in specs.states.leaving(state)):
        return rows
    require_known_entries(design, follow_up)

    entry = arrival if state > 0 and arrival is not None else np.full(len(design.ids), specs.options.origin)
    if follow_up.previous_event is not None:
        is_given = np.isfinite(follow_up.previous_event)
        if state > 0:
            is_given &= np.isfinite(design.state_entries.get(state, np.inf))
        entry = np.where(is_given, follow_up.previous_event, entry)

    columns = set(given_entry_columns(specs, follow_up.events)).intersection(follow_up.arrival_columns)
    return replace(rows, frame=rows.frame | dict.fromkeys([LAST_EVENT, *columns], entry[rows.subject]))


def entry_columns(specs: ModelSpec, events: list[int], rows: FollowUp) -> Frame:
    """Returns the columns that ``previous=`` names for some transitions, but for one that is also their start."""
    readers = [specs.events[e].reader for e in events]
    starts = {column for reader in readers if reader.start is not None for column in reader.start.columns}
    named = [reader.options.previous for reader in readers if reader.options.restarts_in_state]
    return {column: rows.frame[LAST_EVENT] for column in named if column is not None and column not in starts}
