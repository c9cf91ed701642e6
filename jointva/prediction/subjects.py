"""The subjects to predict for, fitted or new, and the times that are asked about."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..aliases import BySubject, Landmark, Numbers
from ..data.by_subject import SubjectValues, subject_weights, values_by_subject
from ..data.cohort import Cohort
from ..data.new_data import NewData, lendable_columns
from ..data.reading import CheckedData
from ..data.subjects import SubjectIndex
from ..design.build import split_into_shards
from ..design.info import ModelSpec
from ..design.shards import Shards
from ..errors import DataError, FormulaError, name_some, require_number
from ..estimation.problem import FitProblem
from ..formula.expressions import Frame, take
from ..formula.labels import Labels
from ..kernels.threads import default_threads

Result = TypeVar("Result")

_MOST_SUBJECTS_ON_ONE_THREAD = 64


def _local_shards(cohort: Cohort, n_threads: int) -> Shards[Cohort]:
    """Splits a cohort into shards. One that would fit in a single shard is split between the threads, unless small."""
    shards = split_into_shards(cohort)
    if len(shards) == 1 and len(cohort) > _MOST_SUBJECTS_ON_ONE_THREAD:
        shards = cohort.split(n_threads)
    return Shards(shards, n_threads)


def _with_event_columns(cohort: Cohort, columns: Frame) -> Cohort:
    """Adds columns that have one value for each subject to the rows of every event that lacks them."""
    events = [replace(rows, frame=take(columns, rows.subject) | rows.frame) for rows in cohort.events]
    return replace(cohort, events=events)


def _constant_columns(checked_data: CheckedData, labels: list[str]) -> Frame:
    """Returns those of the named columns of the fitted tables that have one value for each subject."""
    tables = checked_data.by_subject.subject_index.of_rows
    columns = {}
    for label in labels:
        with suppress(DataError):  # raised if the column varies within a subject, or is missing for one
            values = values_by_subject(checked_data.by_subject, label, label)
            is_text = any(isinstance(table[label], Labels) for table in tables if label in table.columns)
            columns[label] = values if is_text else values.objects().astype(float)
    return columns


def _of_subjects(cohort: Cohort, mask: np.ndarray) -> Cohort:
    """Selects subjects by the cohort's own method, so that a cohort of units keeps the rows of their fellows."""
    return cohort.of_subjects(mask)


def _call_with_arrays(function: Callable[..., Result], cohort: Cohort, arrays: list[np.ndarray]) -> Result:
    """Spreads a shard's arrays over a function's arguments. It is not a closure, so that a cluster can pickle it."""
    return function(cohort, *arrays)


@dataclass(frozen=True)
class PredictionSubjects:
    """The subjects to predict for, in shards that may be on a cluster."""

    cohorts: Shards[Cohort]
    ids: pd.Index  # over all the shards, in their order
    tables: SubjectValues  # where an argument such as landmark= looks up a value for each subject

    @classmethod
    def fitted(cls, problem: FitProblem, checked_data: CheckedData | None) -> "PredictionSubjects":
        """Returns the subjects of a fit. Without ``checked_data``, no column of their tables can be looked up."""
        design = problem.design
        specs = design.info.specs
        cohorts = design.shards.map(attrgetter("cohort"))
        if checked_data is None:
            no_tables = SubjectValues(SubjectIndex(design.ids, {}), np.ones(len(design.ids), dtype=bool))
            return cls(cohorts, design.ids, no_tables)

        if specs.states.is_multi_state:
            # A later transition's covariates were read only for those who came to be at risk of it.
            columns = _constant_columns(checked_data, lendable_columns(specs.readers))
            subjects_by_shard = design.by_shard(np.arange(len(design.ids)))
            cohorts = cohorts.map(_with_event_columns, [take(columns, subjects) for subjects in subjects_by_shard])
        if cohorts.is_local and len(cohorts) == 1:
            cohorts = _local_shards(cohorts.items[0], problem.n_threads or default_threads())
        return cls(cohorts, design.ids, checked_data.by_subject)

    @classmethod
    def new(
        cls, data: NewData, cohort: Cohort, weights: BySubject | None = None, n_threads: int | None = None
    ) -> "PredictionSubjects":
        """Returns the subjects of new tables. ``cohort`` holds the rows that were read from ``data``."""
        tables = SubjectValues(data.sources[0].subject_index, np.ones(len(cohort), dtype=bool))
        if weights is not None:
            cohort = replace(cohort, weights=subject_weights(tables, weights))
        return cls(_local_shards(cohort, n_threads or default_threads()), cohort.ids, tables)

    @cached_property
    def _shard_ends(self) -> np.ndarray:
        return np.cumsum(self.cohorts.collect(len))

    def _by_shard(self, by_subject: np.ndarray) -> list[np.ndarray]:
        return np.split(by_subject, self._shard_ends[:-1])

    def only(self, mask: np.ndarray) -> "PredictionSubjects":
        """Returns some of the subjects. They stay in their shards, so a shard may become empty."""
        takes_part = self.tables.takes_part.copy()
        takes_part[takes_part] = mask
        cohorts = self.cohorts.map(_of_subjects, self._by_shard(mask))
        return PredictionSubjects(cohorts, self.ids[mask], self.tables._replace(takes_part=takes_part))

    def collect(self, function: Callable[..., Result], *by_subject: np.ndarray) -> list[Result]:
        """Calls a function on each shard's cohort and that shard's entries of the arrays, and returns the results."""
        split_arrays = [self._by_shard(values) for values in by_subject]
        arrays_by_shard = [[split[shard] for split in split_arrays] for shard in range(len(self._shard_ends))]
        return self.cohorts.collect(partial(_call_with_arrays, function), arrays_by_shard)

    def landmarks(self, landmark: Landmark, origin: float) -> np.ndarray:
        """Checks the user's landmark=, and returns each subject's."""
        if isinstance(landmark, str | Mapping | pd.Series):
            labels = values_by_subject(self.tables, "landmark", landmark)
            invalid = [t for t in labels.present() if not isinstance(t, int | float) or not np.isfinite(t)]
            if invalid:
                raise DataError(f"landmark= must be finite numbers; found {name_some(invalid)}.")
            landmarks = labels.objects().astype(float)
        elif np.ndim(landmark):
            raise FormulaError(
                "landmark= takes a number or, for one per subject, a column's name or a dict or Series by id. A list "
                "does not say whose each is."
            )
        else:
            require_number("landmark", landmark)
            landmarks = np.full(len(self.ids), float(landmark))

        earliest = landmarks.min()
        if earliest < origin:
            raise FormulaError(
                f"landmark={earliest:g} is before the model's origin, {origin:g}, where the time at risk starts. "
                f"landmark={origin:g} uses all the measurements up to then."
            )
        return landmarks


def open_new_data(specs: ModelSpec, data: Any, event_data: Any) -> NewData:
    """Opens the user's tables, and checks that each column that the fit took as plain numbers holds numbers."""
    designs_by_part = [marker.all_columns for marker in specs.markers]
    designs_by_part += [(event.fixed, event.multipliers, event.offsets) for event in specs.events]
    numeric_by_part = []
    for designs in designs_by_part:
        uncoded = [factor.expression.column for design in designs for factor in design.factors if factor.coding is None]
        numeric_by_part.append([column for column in uncoded if column and column != specs.options.time])

    new_data = NewData(specs.readers, data, event_data)
    new_data.require_numbers(numeric_by_part)
    return new_data


def read_times(option: str, times: Numbers) -> np.ndarray:
    """Checks the value of an argument such as times=, and returns its numbers sorted and without repeats."""
    values = np.asarray(times)
    if values.ndim > 1 or not values.size or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise FormulaError(f"{option}= must be a finite number or a list of them, not {times!r}.")
    return np.unique(values.astype(float))


def require_times_from_landmark(times: np.ndarray, landmark: np.ndarray) -> None:
    """Refuses sorted times of which the first is before everybody's landmark."""
    if times[0] < landmark.min():
        raise FormulaError(
            f"The time {times[0]:g} is before the landmark, {landmark.min():g}. Times count from the origin, not "
            "from the landmark."
        )
