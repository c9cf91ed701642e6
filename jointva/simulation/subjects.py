"""Reads the subjects of a planned study: their covariates, and when they enter and leave."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data import checks
from ..data.checks import RowLabels
from ..data.runs import sort_order, starts_of_runs
from ..data.source import ModelOptions
from ..data.subjects import match_subjects
from ..data.tables import Table, factorize
from ..errors import DataError, FormulaError, require_count
from .plan import columns_at


def times_in(table: Table, column: str, rows: RowLabels) -> np.ndarray:
    checks.column_is_numeric(column, table[column], rows)
    checks.time_is_present(column, table.missing([column]), rows)
    checks.values_are_finite([column], table[column][None], rows)
    return table[column]


@dataclass(frozen=True, eq=False)
class CovariateRows:
    """In order of subject and time. A row holds until the subject's next one, and their first from the origin."""

    ids: pd.Index
    table: Table
    subject: np.ndarray
    since: np.ndarray

    @cached_property
    def first(self) -> np.ndarray:
        return starts_of_runs(len(self.subject), [self.subject])

    @cached_property
    def changing(self) -> set[str]:
        """The columns that differ within a subject."""
        if self.first.all():
            return set()
        codes = {label: factorize(label, self.table.series(label))[0] for label in self.table.columns}
        return {label for label, own in codes.items() if (starts_of_runs(len(own), [own]) & ~self.first).any()}

    def numbers(self, option: str, given: Any, rng: np.random.Generator) -> np.ndarray:
        """One for each subject, from a number, a column's name, or a function of a generator and their number."""
        everyone = RowLabels(self.ids, np.arange(len(self.ids)))
        if isinstance(given, str):
            if given in self.changing:
                raise DataError(f"{option}={given!r} must be the same in all of a subject's rows.")
            values = self.table[given][self.first]
            checks.column_is_numeric(given, values, everyone)
        elif callable(given):
            values = np.asarray(given(rng, len(self.ids)))
            if values.shape != self.ids.shape or values.dtype.kind not in "iuf":
                raise FormulaError(f"The function in {option}= must return {len(self.ids):,} numbers, one a subject.")
        elif isinstance(given, int | float | np.number) and not isinstance(given, bool):
            values = np.full(len(self.ids), given)
        else:
            raise FormulaError(
                f"{option}= takes a number, the name of a column of covariates=, or a function of (rng, n); not "
                f"{type(given).__name__}."
            )
        if not np.isfinite(values).all():
            raise DataError(f"{option}= must be finite, but is not for {everyone[~np.isfinite(values)].who}.")
        return values.astype(float)


@dataclass(frozen=True, eq=False)
class PlannedSubjects(CovariateRows):
    entry: np.ndarray
    censoring: np.ndarray  # infinite if there are no events and none was given


def read_covariates(given: Any, n: Any, options: ModelOptions) -> CovariateRows:
    if (given is None) == (n is None):
        raise FormulaError("Give either covariates=, a table of the subjects, or n=, their number.")
    if given is None:
        require_count("n", n, 1)
    table = Table(pd.DataFrame(index=range(n)) if given is None else given)
    if not len(table):
        raise DataError("covariates= has no rows.")
    if options.id in table.columns:
        subject_index = match_subjects([table], options.id)
        ids, subject = subject_index.ids, subject_index.of_rows[table]
        checks.id_is_present(options.id, subject, table.index)
    elif options.id in table.index.names:
        raise DataError(f"In covariates=, {options.id!r} is in the index; use reset_index().")
    else:
        ids, subject = pd.Index(np.arange(1, len(table) + 1), name=options.id), np.arange(len(table))
    since = np.full(len(table), options.origin)
    if len(ids) < len(table) and options.time in table.columns:
        since = times_in(table, options.time, RowLabels(ids, subject))
    order = sort_order(subject, since)
    subject, since = subject[order], since[order]
    if (repeated := ~starts_of_runs(len(order), [subject, since])).any():
        raise DataError(
            f"covariates= has several rows for {RowLabels(ids, subject[repeated]).who}. For covariates that change, give "
            f"each row its own time in the column {options.time!r}."
        )
    columns = [label for label in table.columns if label not in (options.id, options.time)]
    table = Table(pd.DataFrame(columns_at(table, columns, order), range(len(order))))
    first = starts_of_runs(len(order), [subject])
    return CovariateRows(ids, table, subject, np.where(first, np.minimum(since, options.origin), since))


def with_follow_up(
    own: CovariateRows, entry: Any, censoring: Any, origin: float, rng: np.random.Generator
) -> PlannedSubjects:
    start = own.numbers("entry", origin if entry is None else entry, rng)
    stop = np.full(len(start), np.inf) if censoring is None else own.numbers("censoring", censoring, rng)
    everyone = RowLabels(own.ids, np.arange(len(start)))
    checks.times_follow_origin("entry=", start, origin, everyone)
    if (stop <= start).any():
        raise DataError(
            f"censoring= is not after the entry for {everyone[stop <= start].who}. Both are times on the model's "
            "scale, not lengths of follow-up."
        )
    return PlannedSubjects(own.ids, own.table, own.subject, own.since, start, stop)
