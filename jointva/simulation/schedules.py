"""Turns a schedule of visits or inspections into each subject's times."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data import checks
from ..data.checks import RowLabels
from ..data.runs import ragged_ranges
from ..data.source import ModelOptions
from ..data.subjects import match_subjects
from ..data.tables import Table
from ..errors import DataError, FormulaError, did_you_mean, name_some, require_number
from .cumulative import MOST_EVENTS
from .plan import Times
from .subjects import PlannedSubjects, times_in


def _at_rate(option: str, rate: Any, subjects: PlannedSubjects, rng: np.random.Generator) -> Times:
    require_number(option, rate, above=0)
    length = subjects.censoring - subjects.entry
    if not np.isfinite(length).all():
        raise FormulaError(f"With a rate in {option}=, censoring= must say when follow-up ends.")
    if rate * length.sum() > MOST_EVENTS:
        raise DataError(f"The rate in {option}= gives more than {MOST_EVENTS:,} rows. Check the unit of time.")
    subject = ragged_ranges(rng.poisson(rate * length))[0]
    later = subjects.entry[subject] + length[subject] * rng.random(len(subject))
    return Times.joined([(np.arange(len(length)), subjects.entry), (subject, later)])


def _at_times(option: str, given: Any, subjects: PlannedSubjects, origin: float) -> Times:
    times = np.asarray(given)
    if times.ndim != 1 or not len(times) or times.dtype.kind not in "iuf" or not np.isfinite(times).all():
        raise FormulaError(
            f"{option}= takes a list of finite times, a rate, a table, or the name of a recurrent event; not {given!r}."
        )
    if times.min() < origin and option != "visits":
        raise DataError(f"{option}= has the time {times.min():g}, which is before the origin, {origin:g}.")
    times = np.sort(times).astype(float)
    # Visits before the origin, as at screening, are for those who enter at the origin.
    first = np.where(subjects.entry > origin, np.searchsorted(times, subjects.entry), 0)
    subject, rank = ragged_ranges(np.searchsorted(times, subjects.censoring, side="right") - first)
    return Times(subject, times[first[subject] + rank])


def _from_table(option: str, table: Table, subjects: PlannedSubjects, options: ModelOptions) -> Times:
    if not {options.id, options.time} <= table.columns.keys():
        raise DataError(f"The table in {option}= needs the columns {options.id!r} and {options.time!r}.")
    subject_index = match_subjects([table], options.id)
    checks.id_is_present(options.id, subject_index.of_rows[table], table.index)
    places = subjects.ids.get_indexer(subject_index.ids)
    if (places < 0).any():
        raise DataError(
            f"The table in {option}= has {options.id} {name_some(subject_index.ids[places < 0])}, who is no subject."
        )
    rows = RowLabels(subjects.ids, places[subject_index.of_rows[table]])
    t = times_in(table, options.time, rows)
    if option != "visits":  # a marker can be measured before the time at risk starts
        checks.times_follow_origin(f"In {option}=, {options.time}", t, options.origin, rows)
    in_time = t <= subjects.censoring[rows.subject]
    return Times.joined([(rows.subject[in_time], t[in_time])])


def is_table(given: Any, options: ModelOptions) -> bool:
    return options.time in given if isinstance(given, Mapping) else hasattr(given, "columns")


def read_schedule(
    option: str,
    given: Any,
    subjects: PlannedSubjects,
    options: ModelOptions,
    recurrent: Mapping[str, int],
    rng: np.random.Generator,
) -> Times | int:
    """The times up to censoring, or the place of the recurrent event that brings them."""
    if isinstance(given, str):
        if given not in recurrent:
            raise FormulaError(f"{option}={given!r} names no recurrent event.{did_you_mean(given, recurrent)}")
        return recurrent[given]
    if is_table(given, options):
        return _from_table(option, Table(given), subjects, options)
    if isinstance(given, int | float | np.number) and not isinstance(given, bool):
        return _at_rate(option, given, subjects, rng)
    return _at_times(option, given, subjects, options.origin)
