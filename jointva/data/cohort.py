"""Holds the checked rows of every part, in order of subject and time.

The rows are plain arrays, so that they can be cut into shards and sent to workers.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..formula.expressions import Frame, take
from .checks import RowLabels
from .runs import subject_time_keys

LAST_EVENT = "(time of the last event)"  # on gap time, a column of the follow-up: when the clock last restarted
UNIT = "(unit)"  # a column of the follow-up's frame under unit=, with the labels of the units; see units.py

Rows = TypeVar("Rows", bound="SubjectRows")


@dataclass(frozen=True)
class SubjectRows:
    """Rows that belong to subjects. Every field, also in a subclass, has one entry for each row."""

    subject: np.ndarray  # the position of the row's subject among the cohort's ids
    frame: Frame  # the covariates, by column

    def __len__(self) -> int:
        return len(self.subject)

    def __getitem__(self: Rows, selection: slice | np.ndarray) -> Rows:
        """Returns the rows that a slice, a mask or an array of positions selects."""
        selected: dict[str, Any] = {}
        for field in fields(self):
            values = getattr(self, field.name)
            selected[field.name] = take(values, selection) if field.name == "frame" else values[selection]
        return type(self)(**selected)

    def of_subjects(self: Rows, subjects: slice | np.ndarray) -> Rows:
        """Returns the rows of a range or a mask of subjects, who are numbered anew from zero."""
        if isinstance(subjects, slice):
            first_row, end_row = np.searchsorted(self.subject, [subjects.start, subjects.stop])
            rows = self[first_row:end_row]
            return replace(rows, subject=rows.subject - subjects.start)
        rows = self[subjects[self.subject]]
        new_numbers = np.cumsum(subjects) - 1
        return replace(rows, subject=new_numbers[rows.subject])


@dataclass(frozen=True)
class Measurements(SubjectRows):
    """One marker's measurements, with a row for each."""

    table_rows: np.ndarray  # the row's position in the user's table
    t: np.ndarray  # the time of the measurement
    y: np.ndarray  # the response, after any transformation; for an ordinal marker, the category's position from zero
    n: np.ndarray  # the trials; under a detection limit, 1 or -1 where the response lies below or above y, else 0
    visit: np.ndarray  # counted within the subject, over all Gaussian measurements; -1 for a density term


@dataclass(frozen=True)
class FollowUp(SubjectRows):
    """One event's follow-up, as start-stop rows without repeats. A unit's rows are together, if there are units."""

    table_rows: np.ndarray  # the row's position in the user's table
    entry: np.ndarray  # when the row's subject or unit entered, which is their earliest start
    start: np.ndarray
    left: np.ndarray  # an event lies in (left, stop]; the two are equal unless it is interval-censored
    stop: np.ndarray
    status: np.ndarray  # whether the row ends in an event


@dataclass(frozen=True)
class History(SubjectRows):
    """A marker's covariates over time. Without covariates there are no rows.

    Each row holds from its time until the subject's next row, and a subject's first row also holds earlier.
    """

    since: np.ndarray  # the time from which the row holds; for a subject's first row, the origin at the latest

    @cached_property
    def keys(self) -> np.ndarray:
        """The keys in which `row_in_force` looks up a subject and a time."""
        return subject_time_keys(self.subject, self.since)


@dataclass(frozen=True)
class Cohort:
    """All the data of some subjects. The lists follow the order of the model's markers and events."""

    ids: pd.Index  # by subject
    weights: np.ndarray  # by subject
    markers: list[Measurements]
    events: list[FollowUp]
    random_histories: list[History]  # by marker, the covariates of its random effects
    fixed_histories: list[History]  # by marker, the covariates of its fixed effects and offsets

    def __len__(self) -> int:
        return len(self.ids)

    def row_labels(self, subject: np.ndarray) -> RowLabels:
        """Returns what a message needs to name the rows of these subjects."""
        return RowLabels(self.ids, subject)

    def of_subjects(self, subjects: slice | np.ndarray) -> "Cohort":
        """Returns the cohort of a range or a mask of subjects."""
        return Cohort(
            ids=self.ids[subjects],
            weights=self.weights[subjects],
            markers=[rows.of_subjects(subjects) for rows in self.markers],
            events=[rows.of_subjects(subjects) for rows in self.events],
            random_histories=[rows.of_subjects(subjects) for rows in self.random_histories],
            fixed_histories=[rows.of_subjects(subjects) for rows in self.fixed_histories],
        )

    def split(self, n_shards: int) -> list["Cohort"]:
        """Cuts the cohort into at most ``n_shards`` ranges of subjects, with about equally many rows in each."""
        if n_shards <= 1:
            return [self]
        counts_by_part = (np.bincount(rows.subject, minlength=len(self)) for rows in (*self.markers, *self.events))
        cumulative_rows = np.cumsum(sum(counts_by_part))
        rows_before_cuts = cumulative_rows[-1] * np.arange(1, n_shards, dtype=np.int64) / n_shards
        cuts = np.unique([0, *np.searchsorted(cumulative_rows, rows_before_cuts), len(self)])
        return [self.of_subjects(slice(start, stop)) for start, stop in pairwise(cuts)]

    @property
    def n_rows(self) -> int:
        """The number of measurements and start-stop rows, over all the parts."""
        return sum(len(rows) for rows in (*self.markers, *self.events))
