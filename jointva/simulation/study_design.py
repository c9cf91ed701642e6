"""Holds the design of a study: all that is settled before any outcome is drawn."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from ..data.cohort import Cohort, FollowUp, History
from ..data.histories import NO_HISTORY, read_history
from ..data.runs import subject_time_keys
from ..data.source import Covariates, PartTable
from ..data.subjects import SubjectIndex
from ..data.tables import Table
from ..design.info import ModelSpec
from ..formula.expressions import Frame

NO_EVENT = -1  # the cause of a censored row


def columns_at(table: Table, columns: Iterable[str], rows: np.ndarray) -> dict[str, ExtensionArray]:
    """Returns some rows of some columns, in the table's own types, so that categories keep their order."""
    return {label: table.series(label).array.take(rows) for label in columns}


def event_free_rows(
    subject: np.ndarray, frame: Frame, table_rows: np.ndarray, start: np.ndarray, stop: np.ndarray
) -> FollowUp:
    """Returns start-stop rows without any events. The rows must be in order of subject and time."""
    entry = start[np.searchsorted(subject, subject)]
    no_events = np.zeros(len(subject), dtype=bool)
    return FollowUp(subject, frame, table_rows, entry=entry, start=start, left=stop, stop=stop, status=no_events)


def linked_covariates(specs: ModelSpec, k: int) -> list[Covariates]:
    """Returns the sets of a marker's covariates that a hazard needs between the visits, through an association."""
    if not any(k in event.linked_means for event in specs.events):
        return []
    reader = specs.markers[k].reader
    needed = [reader.random_covariates]
    if specs.mean_association:
        needed.append(reader.fixed_covariates)
    return [covariates for covariates in needed if covariates.columns]


class SubjectTimes(NamedTuple):
    """The times of visits, inspections or recurrent events, in order of subject and time."""

    subject: np.ndarray
    t: np.ndarray

    @classmethod
    def merged(cls, batches: list[tuple[np.ndarray, np.ndarray]]) -> "SubjectTimes":
        """Joins and sorts any number of pairs of subjects and times."""
        no_keys = np.empty(0, complex)
        keys = np.concatenate([no_keys, *(subject_time_keys(subject, t) for subject, t in batches)])
        keys.sort(kind="stable")
        return cls(keys.real.astype(np.intp), keys.imag.copy())

    def sort_keys(self) -> np.ndarray:
        return subject_time_keys(self.subject, self.t)


# When visits or inspections happen: at times fixed in advance, or whenever the recurrent event at this position occurs.
Schedule = SubjectTimes | int


@dataclass(frozen=True, eq=False)
class PotentialFollowUp:
    """The time for which subjects would be at risk if no event stopped them, for events that share a table."""

    events: list[int]  # one recurrent event, terminal events that leave the same state, or events of units
    table: Table  # the source of the covariates
    columns: list[str]  # those of the table that are written beside the outcomes
    rows: FollowUp  # from entry to censoring, without events
    arrival_columns: tuple[str, ...] = ()  # covariates that hold the time at which the subject reached the state
    observed_table: Table | None = None  # the fitted table, whose coding of the statuses is kept
    previous_event: np.ndarray | None = None  # by subject: the last event before entry, if gap time runs from there
    unit: str | None = None  # the covariate that tells a subject's units apart, if the events have units


@dataclass(frozen=True)
class EventHistory:
    """What happened to the subjects, as far as it was seen. `EventSampler` fills it in."""

    rows: dict[PotentialFollowUp, FollowUp]  # a true status is any of the events that share the table
    cause: dict[PotentialFollowUp, np.ndarray]  # for each row, the event's position among those, or NO_EVENT
    end: np.ndarray  # by subject: when a terminal event stopped the visits, or infinity if none did
    recurrences: dict[int, SubjectTimes]  # by recurrent event


@dataclass(frozen=True, eq=False)
class PlannedVisits:
    """The visits that would take place if no event stopped them, for markers that share a table.

    The rows are in order of subject and time. Some have no measurements, and only carry covariates.
    """

    markers: list[int]
    table: Table  # the source of the covariates
    columns: list[str]  # those of the table that are written beside the responses
    subject: np.ndarray
    t: np.ndarray
    table_rows: np.ndarray  # the row of the table that gives each visit's covariates
    is_measured: np.ndarray  # (rows, markers)
    trials: dict[int, np.ndarray] = field(default_factory=dict)  # by binomial marker, for each row of the table
    visit_process: int | None = None  # the recurrent event at whose occurrences there are further visits
    measured_fractions: np.ndarray | float = 1.0  # by marker: the fraction of those visits at which it is measured
    observed_table: Table | None = None  # the fitted table, whose coding of categories is kept

    def __len__(self) -> int:
        return len(self.subject)

    def __getitem__(self, rows: np.ndarray) -> "PlannedVisits":
        return replace(
            self,
            subject=self.subject[rows],
            t=self.t[rows],
            table_rows=self.table_rows[rows],
            is_measured=self.is_measured[rows],
        )

    def with_rows(
        self, subject: np.ndarray, t: np.ndarray, table_rows: np.ndarray, is_measured: np.ndarray
    ) -> "PlannedVisits":
        """Returns the visits with further rows sorted in. At the same time, the existing rows come first."""
        joined = replace(
            self,
            subject=np.append(self.subject, subject),
            t=np.append(self.t, t),
            table_rows=np.append(self.table_rows, table_rows),
            is_measured=np.concatenate([self.is_measured, is_measured]),
        )
        return joined[np.argsort(subject_time_keys(joined.subject, joined.t), kind="stable")]


@dataclass(frozen=True, eq=False)
class StudyDesign:
    """Who could be seen in a study, when, and with what covariates."""

    specs: ModelSpec
    ids: pd.Index  # named as the id column
    follow_ups: list[PotentialFollowUp]  # one for each table of events
    visits: list[PlannedVisits]  # one for each table of markers
    inspections: Schedule | None = None  # when a left- or interval-censored event is looked for
    exact_fraction: float = 0.0  # the fraction of interval-censored events whose exact time is seen all the same
    # By transient state and subject: the time of entry for those who enter the study in that state, else infinity.
    state_entries: dict[int, np.ndarray] = field(default_factory=dict)

    @cached_property
    def cohort(self) -> Cohort:
        """What a hazard needs of the subjects: the histories of their markers' covariates, as a fit would read them."""
        random_histories = [NO_HISTORY] * len(self.specs.markers)
        fixed_histories = [NO_HISTORY] * len(self.specs.markers)
        for visits in self.visits:
            for k in visits.markers:
                reader = self.specs.markers[k].reader
                needed = linked_covariates(self.specs, k)
                if reader.random_covariates in needed:
                    random_histories[k] = self._covariate_history(reader.random_covariates, visits)
                if reader.fixed_covariates in needed:
                    fixed_histories[k] = self._covariate_history(reader.fixed_covariates, visits)
        weights = np.ones(len(self.ids))
        return Cohort(self.ids, weights, [], [], random_histories, fixed_histories)

    def _covariate_history(self, covariates: Covariates, visits: PlannedVisits) -> History:
        """Reads a marker's covariates from its visits, or from an event's rows for a subject who has none there."""
        visit_columns = columns_at(visits.table, covariates.columns, visits.table_rows)
        marker_table = self._part_table(visit_columns | {self.specs.options.time: visits.t}, visits.subject)

        event_tables = []
        for follow_up in self.follow_ups:
            if set(covariates.columns) <= set(follow_up.columns):
                rows = follow_up.rows
                event_columns = columns_at(follow_up.table, covariates.columns, rows.table_rows)
                renumbered = replace(rows, table_rows=np.arange(len(rows)))
                event_tables.append((self._part_table(event_columns, rows.subject), renumbered))
        return read_history(covariates, marker_table, event_tables)

    def _part_table(self, columns: Frame, subject: np.ndarray) -> PartTable:
        table = Table(pd.DataFrame(columns))
        return PartTable("", table, SubjectIndex(self.ids, {table: subject}), self.specs.options)
