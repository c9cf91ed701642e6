"""All of a study that is settled before any outcome is drawn: who could be seen, when, and with what covariates."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.cohort import Cohort, FollowUp
from ..data.histories import NO_HISTORY, read_history
from ..data.runs import subject_time_keys
from ..data.source import Covariates, PartTable
from ..data.subjects import SubjectIndex
from ..data.tables import Table
from ..design.info import ModelSpec


def columns_at(table: Table, columns: Any, rows: np.ndarray) -> dict[str, Any]:
    """In the table's own types, so that categories keep their order."""
    return {label: table.series(label).array.take(rows) for label in columns}


def at_risk(subject: np.ndarray, frame: Any, table_rows: np.ndarray, start: np.ndarray, stop: np.ndarray) -> FollowUp:
    """Sorted rows without events."""
    entry = start[np.searchsorted(subject, subject)]
    return FollowUp(subject, frame, table_rows, entry, start, stop, stop, np.zeros(len(subject), dtype=bool))


def linked_covariates(specs: ModelSpec, marker: int) -> list[Covariates]:
    """Those of a marker's covariates that a hazard needs between the visits."""
    if not any(link.marker == marker for event in specs.events for link in event.associations):
        return []
    reader = specs.markers[marker].reader
    needed = [reader.random_covariates, *[reader.fixed_covariates] * specs.mean_association]
    return [own for own in needed if own.columns]


@dataclass(frozen=True, eq=False)
class Exposure:
    """The time at risk, were nothing to happen, of events that share a table."""

    events: list[int]
    table: Table
    columns: list[str]  # of the table, to be written beside the outcomes
    rows: FollowUp
    arrival_columns: tuple[str, ...] = ()  # covariates that hold when the subject reached the events' state
    examples: Table | None = None  # observed statuses, for their coding
    previous: np.ndarray | None = None  # by subject: the last event before entry, where the gap's clock starts there


@dataclass(frozen=True, eq=False)
class PlannedVisits:
    """The possible rows of markers that share a table, by subject and time. Some only carry covariates."""

    markers: list[int]
    table: Table
    columns: list[str]
    subject: np.ndarray
    t: np.ndarray
    table_rows: np.ndarray
    seen: np.ndarray  # (rows, markers)
    trials: dict[int, np.ndarray] = field(default_factory=dict)  # by marker, for each row of the table
    driver: int | None = None  # the recurrent event that brings further visits
    shares: Any = 1.0  # of those visits, at which each marker is measured
    examples: Table | None = None

    def __len__(self) -> int:
        return len(self.subject)

    def __getitem__(self, rows: np.ndarray) -> "PlannedVisits":
        return replace(
            self, subject=self.subject[rows], t=self.t[rows], table_rows=self.table_rows[rows], seen=self.seen[rows]
        )

    def with_rows(
        self, subject: np.ndarray, t: np.ndarray, table_rows: np.ndarray, seen: np.ndarray
    ) -> "PlannedVisits":
        subject, t = np.append(self.subject, subject), np.append(self.t, t)
        table_rows, seen = np.append(self.table_rows, table_rows), np.concatenate([self.seen, seen])
        joined = replace(self, subject=subject, t=t, table_rows=table_rows, seen=seen)
        return joined[np.argsort(subject_time_keys(subject, t), kind="stable")]


class Times(NamedTuple):
    """In order of subject and time."""

    subject: np.ndarray
    t: np.ndarray

    @classmethod
    def joined(cls, pieces: list[tuple[np.ndarray, np.ndarray]]) -> "Times":
        keys = np.sort(
            np.concatenate([np.empty(0, complex), *(subject_time_keys(*own) for own in pieces)]), kind="stable"
        )
        return cls(keys.real.astype(np.intp), keys.imag.copy())


@dataclass(frozen=True, eq=False)
class Plan:
    specs: ModelSpec
    ids: pd.Index
    exposures: list[Exposure]
    visits: list[PlannedVisits]
    inspections: Times | int | None = None  # of a left- or interval-censored event; or the event that brings them
    exact_share: float = 0.0  # of interval-censored events, that are seen when they happen all the same
    arrivals: dict[int, np.ndarray] = field(default_factory=dict)  # of subjects who enter in a later state

    def _source(self, table: Table, subject: np.ndarray) -> PartTable:
        return PartTable("", table, SubjectIndex(self.ids, {table: subject}), self.specs.options)

    def _history(self, covariates: Covariates, visits: PlannedVisits) -> Any:
        columns = columns_at(visits.table, set(covariates.columns), visits.table_rows)
        marker = self._source(Table(pd.DataFrame(columns | {self.specs.options.time: visits.t})), visits.subject)
        lenders = []
        for exposure in self.exposures:
            rows = exposure.rows
            if set(covariates.columns) <= set(exposure.columns):
                table = Table(pd.DataFrame(columns_at(exposure.table, covariates.columns, rows.table_rows)))
                lenders.append((self._source(table, rows.subject), replace(rows, table_rows=np.arange(len(rows)))))
        return read_history(covariates, marker, lenders)

    @cached_property
    def cohort(self) -> Cohort:
        """What a hazard needs of the subjects: their markers' covariates, as a fit would read them."""
        random, fixed = ([NO_HISTORY] * len(self.specs.markers) for _ in range(2))
        for visits in self.visits:
            for k in visits.markers:
                reader, needed = self.specs.markers[k].reader, linked_covariates(self.specs, k)
                for histories, own in ((random, reader.random_covariates), (fixed, reader.fixed_covariates)):
                    if own in needed:
                        histories[k] = self._history(own, visits)
        return Cohort(self.ids, np.ones(len(self.ids)), [], [], random, fixed)
