"""Checked rows of every part, in order of subject and time. They are plain arrays, so they can be cut and sent."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..formula.expressions import Frame, take
from .checks import RowLabels
from .runs import subject_time_keys

LAST_EVENT = "(time of the last event)"  # a column of the follow-up's frame on the gap-time scale

Own = TypeVar("Own", bound="SubjectRows")


@dataclass(frozen=True)
class SubjectRows:
    """Every field has one entry a row."""

    subject: np.ndarray
    frame: Frame  # the covariates

    def __len__(self) -> int:
        return len(self.subject)

    def __getitem__(self: Own, rows: Any) -> Own:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return type(self)(*(take(own, rows) if k == "frame" else own[rows] for k, own in values.items()))  # type: ignore[arg-type]

    def of_subjects(self: Own, chosen: slice | np.ndarray) -> Own:
        """The rows of a range or a mask of subjects, who are numbered anew."""
        if isinstance(chosen, slice):
            own = self[slice(*np.searchsorted(self.subject, [chosen.start, chosen.stop]))]
            return replace(own, subject=own.subject - chosen.start)
        own = self[chosen[self.subject]]
        return replace(own, subject=(np.cumsum(chosen) - 1)[own.subject])


@dataclass(frozen=True)
class Measurements(SubjectRows):
    table_rows: np.ndarray
    t: np.ndarray
    y: np.ndarray
    n: np.ndarray  # the trials; under a detection limit, 1 or -1 where the response lies below or above y, else 0
    visit: np.ndarray  # counted within the subject, over all Gaussian measurements; -1 for any other


@dataclass(frozen=True)
class FollowUp(SubjectRows):
    """Start-stop rows without repeats."""

    table_rows: np.ndarray
    entry: np.ndarray  # the subject's
    start: np.ndarray
    left: np.ndarray  # an event lies in (left, stop]; the two are equal unless it is interval-censored
    stop: np.ndarray
    status: np.ndarray


@dataclass(frozen=True)
class History(SubjectRows):
    """A marker's covariates. Each row holds from its time until the next; a subject's first also holds earlier.

    The time of a first row is the origin at the latest. Without covariates there are no rows.
    """

    since: np.ndarray

    @cached_property
    def keys(self) -> np.ndarray:
        return subject_time_keys(self.subject, self.since)


@dataclass(frozen=True)
class Cohort:
    ids: pd.Index
    weights: np.ndarray
    markers: list[Measurements]
    events: list[FollowUp]
    random_histories: list[History]  # by marker: the covariates of its random effects
    fixed_histories: list[History]

    def __len__(self) -> int:
        return len(self.ids)

    def row_labels(self, subject: np.ndarray) -> RowLabels:
        return RowLabels(self.ids, subject)

    def of_subjects(self, chosen: slice | np.ndarray) -> "Cohort":
        parts: list[Any] = [self.markers, self.events, self.random_histories, self.fixed_histories]
        return Cohort(
            self.ids[chosen], self.weights[chosen], *([rows.of_subjects(chosen) for rows in own] for own in parts)
        )

    def split(self, n_pieces: int) -> list["Cohort"]:
        """Into ranges of subjects with about equally many rows."""
        if n_pieces <= 1:
            return [self]
        sizes = np.cumsum(sum(np.bincount(rows.subject, minlength=len(self)) for rows in (*self.markers, *self.events)))
        shares = sizes[-1] * np.arange(1, n_pieces, dtype=np.int64) / n_pieces
        cuts = np.unique([0, *np.searchsorted(sizes, shares), len(self)])
        return [self.of_subjects(slice(start, stop)) for start, stop in pairwise(cuts)]

    @property
    def n_rows(self) -> int:
        return sum(map(len, (*self.markers, *self.events)))
