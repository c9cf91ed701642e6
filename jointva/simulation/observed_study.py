"""Collects what a fitted study's tables show of its subjects, and gives each of them a censoring time."""

from collections.abc import Iterable

import numpy as np

from ..data.reading import CheckedData
from ..data.tables import Table
from ..design.info import ModelSpec
from ..errors import JointVAError
from .continuation import continue_follow_up
from .units import censor_units


def _subjects_of_rows(checked_data: CheckedData) -> dict[Table, np.ndarray]:
    """Returns, for each fitted table, each row's subject in the cohort; or -1 if the subject took no part."""
    subject_index, takes_part = checked_data.by_subject
    position_in_cohort = np.where(takes_part, np.cumsum(takes_part) - 1, -1)
    position_in_cohort = np.append(position_in_cohort, -1)  # a row without a subject has -1, and keeps it
    return {table: position_in_cohort[subject] for table, subject in subject_index.of_rows.items()}


def _tables_of_parts(checked_data: CheckedData, tables: Iterable[Table]) -> dict[str, Table]:
    """Returns each part's table by name. A table is recognised by the very object that holds its row labels."""
    by_name = {name: table for table in tables for name, index in checked_data.indexes.items() if table.index is index}
    if by_name.keys() != checked_data.indexes.keys():
        raise JointVAError("simulate() needs the fitted tables as they were given, and this fit has not kept them.")
    return by_name


class ObservedStudy:
    """A fitted study's tables and follow-up. Making one draws the censoring times that the events hid.

    ``frequencies`` says how many people each subject stands for in that draw.

    Attributes
    ----------
    subjects_of_rows : by table, each row's subject, or -1.
    tables : each part's table, by name.
    terminal_events : the positions of the events that are neither recurrent nor of units.
    entry, exit_time : by subject, the first and the last time at risk of any terminal event.
    censoring : by subject, when follow-up would have ended without an event.
    borrowed : the donors' follow-up that leads from an observed event to that censoring time.
    unit_censoring : by event with units and by row, when the unit's follow-up would have ended without an event.
    """

    def __init__(
        self, specs: ModelSpec, checked_data: CheckedData, frequencies: np.ndarray, rng: np.random.Generator
    ) -> None:
        self.specs = specs
        self.cohort = checked_data.cohort
        self.subjects_of_rows = _subjects_of_rows(checked_data)
        self.tables = _tables_of_parts(checked_data, self.subjects_of_rows)
        self.terminal_events: list[int] = specs.states.terminal.tolist()
        self.entry, self.exit_time = self.time_at_risk(self.terminal_events)
        self.censoring, self.borrowed = continue_follow_up(
            self.entry, self.exit_time, self._ended_by_event(), frequencies, rng
        )
        self.unit_censoring = censor_units(
            self.cohort, self.exit_time, self.censoring, self._ended_by_event(), frequencies, rng
        )

    def time_at_risk(self, events: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Returns each subject's first and last time in some events' rows; inf and -inf for one without rows."""
        first = np.full(len(self.cohort), np.inf)
        last = np.full(len(self.cohort), -np.inf)
        for e in events:
            rows = self.cohort.events[e]
            np.minimum.at(first, rows.subject, rows.start)
            np.maximum.at(last, rows.subject, rows.stop)
        return first, last

    def state_entries(self) -> dict[int, np.ndarray]:
        """Returns, by transient state and subject, the entry of those first seen in that state; otherwise infinity."""
        states = self.specs.states
        entries = {}
        has_entered = np.zeros(len(self.cohort), dtype=bool)
        for state in range(states.n_transient):
            first, _ = self.time_at_risk(states.leaving(state))
            entries[state] = np.where(has_entered, np.inf, first)
            has_entered |= np.isfinite(first)
        return entries

    def _ended_by_event(self) -> np.ndarray:
        """Returns whether each subject's follow-up ended with an event into an absorbing state."""
        states = self.specs.states
        ended = np.zeros(len(self.cohort), dtype=bool)
        for e in self.terminal_events:
            if states.is_absorbing(states.targets[e]):
                rows = self.cohort.events[e]
                is_final_event = rows.status & (rows.stop == self.exit_time[rows.subject])
                ended[rows.subject[is_final_event]] = True
        return ended
