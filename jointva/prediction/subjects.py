"""The subjects to predict for, fitted or new, and the times that are asked about."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np
import pandas as pd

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

_WORTH_SPLITTING = 64  # subjects


def _local(cohort: Cohort, n_threads: int) -> Shards[Cohort]:
    pieces = split_into_shards(cohort)
    return Shards(cohort.split(n_threads) if len(pieces) == 1 and len(cohort) > _WORTH_SPLITTING else pieces, n_threads)


def _with_columns(cohort: Cohort, columns: Frame) -> Cohort:
    events = [replace(rows, frame=take(columns, rows.subject) | rows.frame) for rows in cohort.events]
    return replace(cohort, events=events)


def _constant_columns(checked_data: CheckedData, labels: list[str]) -> Frame:
    """Those of the fitted tables' columns that have one value for each subject."""
    columns = {}
    for label in labels:
        with suppress(DataError):
            values = values_by_subject(checked_data.by_subject, label, label)
            is_text = any(
                isinstance(t[label], Labels)
                for t in checked_data.by_subject.subject_index.of_rows
                if label in t.columns
            )
            columns[label] = values if is_text else values.objects().astype(float)
    return columns


@dataclass(frozen=True)
class PredictionSubjects:
    cohorts: Shards[Cohort]
    ids: pd.Index
    tables: SubjectValues

    @classmethod
    def fitted(cls, problem: FitProblem, checked_data: CheckedData | None) -> "PredictionSubjects":
        design, readers = problem.design, problem.design.info.specs.readers
        cohorts = design.shards.map(attrgetter("cohort"))
        if checked_data is None:
            return cls(
                cohorts, design.ids, SubjectValues(SubjectIndex(design.ids, {}), np.ones(len(design.ids), dtype=bool))
            )
        if any(event.options.transition for event in readers.events):
            # A later transition's covariates were read only for those who came to be at risk of it.
            columns = _constant_columns(checked_data, lendable_columns(readers))
            cohorts = cohorts.map(
                _with_columns, [take(columns, own) for own in design.by_shard(np.arange(len(design.ids)))]
            )
        if cohorts.is_local and len(cohorts) == 1:
            cohorts = _local(cohorts.items[0], problem.n_threads or default_threads())
        return cls(cohorts, design.ids, checked_data.by_subject)

    @classmethod
    def new(cls, data: NewData, cohort: Cohort, weights: Any = None) -> "PredictionSubjects":
        tables = SubjectValues(data.sources[0].subject_index, np.ones(len(cohort), dtype=bool))
        cohort = cohort if weights is None else replace(cohort, weights=subject_weights(tables, weights))
        return cls(_local(cohort, default_threads()), cohort.ids, tables)

    def only(self, chosen: np.ndarray) -> "PredictionSubjects":
        takes_part = self.tables.takes_part.copy()
        takes_part[takes_part] = chosen
        cohorts = self.cohorts.map(Cohort.of_subjects, np.split(chosen, self._ends[:-1]))
        return PredictionSubjects(cohorts, self.ids[chosen], self.tables._replace(takes_part=takes_part))

    @cached_property
    def _ends(self) -> np.ndarray:
        return np.cumsum(self.cohorts.collect(len))

    def collect(self, function: Callable[..., Result], *by_subject: np.ndarray) -> list[Result]:
        """The function gets each cohort and its share of the arrays."""
        shares = [np.split(values, self._ends[:-1]) for values in by_subject]
        each = [[own[place] for own in shares] for place in range(len(self._ends))]
        return self.cohorts.collect(partial(_call, function), each)

    def landmarks(self, given: Any, origin: float) -> np.ndarray:
        if isinstance(given, str | Mapping | pd.Series):
            labels = values_by_subject(self.tables, "landmark", given)
            if wrong := [t for t in labels.present() if not isinstance(t, int | float) or not np.isfinite(t)]:
                raise DataError(f"landmark= must be finite numbers; found {name_some(wrong)}.")
            landmark = labels.objects().astype(float)
        elif np.ndim(given):
            raise FormulaError(
                "landmark= takes a number or, for one per subject, a column's name or a dict or Series by id. A list "
                "does not say whose each is."
            )
        else:
            require_number("landmark", given)
            landmark = np.full(len(self.ids), float(given))
        if landmark.min() < origin:
            raise FormulaError(
                f"landmark={landmark.min():g} is before the model's origin, {origin:g}, where the time at risk starts. "
                f"landmark={origin:g} uses all the measurements up to then."
            )
        return landmark


def _call(function: Callable[..., Result], cohort: Cohort, shares: list[np.ndarray]) -> Result:
    return function(cohort, *shares)


def open_new_data(specs: ModelSpec, data: Any, event_data: Any) -> NewData:
    designs = [(own.fixed, own.random, own.offsets) for own in specs.markers]
    designs += [(own.fixed, own.multipliers, own.offsets) for own in specs.events]
    plain = [[f.expression.column for columns in own for f in columns.factors if f.coding is None] for own in designs]
    new = NewData(specs.readers, data, event_data)
    new.require_numbers([[column for column in own if column and column != specs.options.time] for own in plain])
    return new


def read_times(option: str, given: Any) -> np.ndarray:
    """Sorted, and without repeats."""
    values = np.asarray(given)
    if values.ndim > 1 or not values.size or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise FormulaError(f"{option}= must be a finite number or a list of them, not {given!r}.")
    return np.unique(values.astype(float))
