"""Reads the subjects of a planned study: their covariates, and when they enter and leave."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data import checks
from ..data.checks import RowLabels
from ..data.runs import first_rows, latest_in_runs, sort_order, starts_of_runs
from ..data.source import ModelOptions
from ..data.subjects import match_subjects
from ..data.tables import Table, factorize
from ..errors import DataError, FormulaError, require_count
from .resampling import Resample
from .study_design import columns_at


def is_number(argument: object) -> bool:
    """Returns whether an argument is a single number. True and False are not."""
    return isinstance(argument, int | float | np.number) and not isinstance(argument, bool)


def read_times(table: Table, column: str, row_labels: RowLabels) -> np.ndarray:
    """Returns a column of times, which must all be finite numbers."""
    checks.column_is_numeric(column, table[column], row_labels)
    checks.time_is_present(column, table.missing([column]), row_labels)
    checks.values_are_finite([column], table[column][None], row_labels)
    return table[column]


@dataclass(frozen=True, eq=False)
class CovariateRows:
    """The table of covariates=, in order of subject and time.

    A row holds until the subject's next one, and a subject's first row holds from the origin.
    """

    ids: pd.Index  # of the subjects
    table: Table  # without the id and the time
    subject: np.ndarray  # for each row
    since: np.ndarray  # the time from which each row holds
    resample: Resample | None = field(default=None, kw_only=True)  # if the subjects are copies of others

    @cached_property
    def is_first_row(self) -> np.ndarray:
        return first_rows(self.subject)

    @cached_property
    def changing(self) -> set[str]:
        """The time-varying covariates: the columns that differ within a subject."""
        if self.is_first_row.all():
            return set()
        changing = set()
        for label in self.table.columns:
            codes = factorize(label, self.table.series(label))[0]
            has_new_value = starts_of_runs(len(codes), [codes])
            if (has_new_value & ~self.is_first_row).any():
                changing.add(label)
        return changing

    def subject_labels(self) -> RowLabels:
        """Returns the labels with which a message names the subjects in an array that has one value for each."""
        return RowLabels(self.ids, np.arange(len(self.ids)))

    def copied(self, resample: Resample) -> "CovariateRows":
        """Returns the rows of new subjects, who are copies of these."""
        subject, rows = resample.copy_rows(self.subject)
        table = Table(pd.DataFrame(columns_at(self.table, self.table.columns, rows), range(len(rows))))
        return CovariateRows(resample.ids, table, subject, self.since[rows], resample=resample)


@dataclass(frozen=True, eq=False)
class PlannedSubjects(CovariateRows):
    """The covariates, with the start and the end of each subject's follow-up."""

    entry: np.ndarray  # by subject
    censoring: np.ndarray  # by subject; infinite if there are no events and none was given


def _identify_subjects(table: Table, id_column: str | None) -> tuple[pd.Index, np.ndarray]:
    """Returns the ids, and each row's position among them. Without an id column, the rows are subjects 1, 2, ..."""
    if id_column in table.columns:
        subject_index = match_subjects([table], id_column)
        subject = subject_index.of_rows[table]
        checks.id_is_present(id_column, subject, table.index)
        return subject_index.ids, subject
    if id_column in table.index.names:
        raise DataError(f"In covariates=, {id_column!r} is in the index; use reset_index().")
    return pd.Index(np.arange(1, len(table) + 1), name=id_column), np.arange(len(table))


def _unit_codes(table: Table, unit: str, id_column: str | None) -> np.ndarray:
    """Numbers the labels of the units, of which every row must have one."""
    if unit not in table.columns or id_column not in table.columns or table.missing([unit]).any():
        raise DataError(
            f"With unit={unit!r}, covariates= needs a row for each unit, with its subject in {id_column!r} and its "
            f"label in {unit!r}."
        )
    return factorize(unit, table.series(unit))[0]


def read_covariates(covariates: Any, n: int | None, options: ModelOptions, unit: str | None = None) -> CovariateRows:
    """Checks and sorts the table of covariates=, or makes one without columns for n= subjects.

    If ``unit`` names a column of units, the table has rows for each of them.
    """
    if (covariates is None) == (n is None):
        raise FormulaError("Give either covariates=, a table of the subjects, or n=, their number.")
    if n is not None:
        require_count("n", n, 1)
        covariates = pd.DataFrame(index=range(n))
    table = Table(covariates)
    if not len(table):
        raise DataError("covariates= has no rows.")

    ids, subject = _identify_subjects(table, options.id)
    if len(ids) < len(table) and options.time in table.columns:
        since = read_times(table, options.time, RowLabels(ids, subject))
    else:
        since = np.full(len(table), options.origin)

    units = [] if unit is None else [_unit_codes(table, unit, options.id)]
    order = sort_order(subject, since, *units)
    subject = subject[order]
    since = since[order]
    is_repeat = ~starts_of_runs(len(order), [subject, since, *(codes[order] for codes in units)])
    if is_repeat.any():
        raise DataError(
            f"covariates= has several rows for {RowLabels(ids, subject[is_repeat]).who}. For covariates that change, "
            f"give each row its own time in the column {options.time!r}."
        )

    columns = [label for label in table.columns if label not in (options.id, options.time)]
    sorted_table = Table(pd.DataFrame(columns_at(table, columns, order), range(len(order))))
    is_earliest = since == since[latest_in_runs(first_rows(subject))]
    since = np.where(is_earliest, np.minimum(since, options.origin), since)
    return CovariateRows(ids, sorted_table, subject, since)


def _time_by_subject(option: str, argument: Any, rows: CovariateRows, rng: np.random.Generator) -> np.ndarray:
    """Returns a finite time for each subject, from a number, a column's name, or a function of (rng, n)."""
    n_subjects = len(rows.ids)
    everyone = rows.subject_labels()
    if isinstance(argument, str):
        if argument in rows.changing:
            raise DataError(f"{option}={argument!r} must be the same in all of a subject's rows.")
        times = rows.table[argument][rows.is_first_row]
        checks.column_is_numeric(argument, times, everyone)
    elif callable(argument):
        times = np.asarray(argument(rng, n_subjects))
        if times.shape != (n_subjects,) or times.dtype.kind not in "iuf":
            raise FormulaError(f"The function in {option}= must return {n_subjects:,} numbers, one a subject.")
    elif is_number(argument):
        times = np.full(n_subjects, argument)
    else:
        raise FormulaError(
            f"{option}= takes a number, the name of a column of covariates=, or a function of (rng, n); not "
            f"{type(argument).__name__}."
        )
    if not np.isfinite(times).all():
        raise DataError(f"{option}= must be finite, but is not for {everyone[~np.isfinite(times)].who}.")
    return times.astype(float)


def with_follow_up(
    rows: CovariateRows, entry: Any, censoring: Any, origin: float, rng: np.random.Generator
) -> PlannedSubjects:
    """Adds the times of entry= and censoring= to the covariates. By default they are the origin and infinity."""
    entry_times = _time_by_subject("entry", origin if entry is None else entry, rows, rng)
    if censoring is None:
        censoring_times = np.full(len(rows.ids), np.inf)
    else:
        censoring_times = _time_by_subject("censoring", censoring, rows, rng)

    everyone = rows.subject_labels()
    checks.times_follow_origin("entry=", entry_times, origin, everyone)
    is_never_followed = censoring_times <= entry_times
    if is_never_followed.any():
        raise DataError(
            f"censoring= is not after the entry for {everyone[is_never_followed].who}. Both are times on the model's "
            "scale, not lengths of follow-up."
        )
    return PlannedSubjects(
        rows.ids, rows.table, rows.subject, rows.since, entry_times, censoring_times, resample=rows.resample
    )
